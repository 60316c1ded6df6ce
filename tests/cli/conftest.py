from tests.batch.conftest import denoise, launcher, start

__all__ = ["denoise", "launcher", "start"]
