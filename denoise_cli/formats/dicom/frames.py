"""The attributes of each frame of an image."""

from denoise_cli.formats.dicom.dataset import DataSet


class Frames:
    """Attributes by frame: the functional groups first, then the top level (PS3.3 C.7.6.16)."""

    def __init__(self, data: DataSet) -> None:
        self.data = data
        self.count = max(int(data.number("NumberOfFrames", 1)), 1)
        self._shared = data.item("SharedFunctionalGroupsSequence")
        each = data.items("PerFrameFunctionalGroupsSequence")
        self._each = each if len(each) >= self.count else []
        self.has_groups = bool(self._each)

    def group(self, sequence: str, frame: int = 0) -> DataSet:
        if self._each and sequence in self._each[frame]:
            return self._each[frame].item(sequence)
        return self._shared.item(sequence) if sequence in self._shared else self.data

    def groups(self, sequence: str) -> list[DataSet]:
        """One for each frame where they may differ; else just one."""
        varies = any(sequence in frame for frame in self._each)
        return [self.group(sequence, frame) for frame in range(self.count if varies else 1)]
