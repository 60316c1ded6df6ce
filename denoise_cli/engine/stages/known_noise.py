"""Check a profile or a sigma map against the window that it is to be used on."""

from dataclasses import replace

from denoise_cli.engine.image import Image
from denoise_cli.engine.noise.known.models import holds_far_less
from denoise_cli.engine.result import MEASURED_BLIND
from denoise_cli.engine.settings import Settings


def misfit(window: Image, settings: Settings) -> str | None:
    """Why the profile is not used, if it is not. A level that the user gave beside it is not doubted."""
    if (profile := settings.profile) is None:
        return None
    if (theirs := len(profile.curves)) != (own := len(window.pixels)):
        return f"the profile is for {_channels(theirs)} and the image has {_channels(own)}, {MEASURED_BLIND}"
    if profile.modality and window.modality not in (None, profile.modality):
        return f"the profile is for {profile.modality} images, {MEASURED_BLIND}"
    is_stated = settings.sigma is not None or window.sigma_map is not None
    if is_stated or not holds_far_less(profile, window.pixels, window.valid):
        return None
    return f"the image does not fit the profile: its flattest parts hold far less noise, {MEASURED_BLIND}"


def _channels(count: int) -> str:
    return f"{count} channel" + "s" * (count > 1)


def mapped_only(window: Image) -> Image:
    """Where a sigma map is 0 or not a number, as outside the mask that it was made with, nothing changes."""
    if window.sigma_map is None or (mapped := window.sigma_map > 0).all():
        return window
    return replace(window, mask=mapped if window.mask is None else window.mask & mapped)
