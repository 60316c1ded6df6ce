"""What a run has to do."""

from dataclasses import dataclass, field

from denoise_cli.batch.model.job import InputFile, Job


@dataclass
class Plan:
    jobs: list[Job] = field(default_factory=list)
    refused: list[InputFile] = field(default_factory=list)  # These have a problem: a row, but no job.
    arriving: list[InputFile] = field(default_factory=list)  # Left for the next run by `--settle`.
    sidecars: list[InputFile] = field(default_factory=list)  # Found to belong to another input.
    regrouped: list[InputFile] = field(default_factory=list)  # Finished, and only now given a series.
    warnings: list[str] = field(default_factory=list)

    def pending(self) -> list[InputFile]:
        return sorted((s for job in self.jobs for s in job.inputs if s.pending), key=lambda s: s.path)
