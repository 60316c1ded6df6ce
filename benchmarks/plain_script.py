"""What a user would write in place of `denoise`: `python plain_script.py INPUT OUTPUT_FOLDER`."""

import csv
import sys
from pathlib import Path

import numpy as np
import pydicom
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from skimage.restoration import denoise_wavelet

source, target = map(Path, sys.argv[1:])
target.mkdir()
with (target / "metrics.csv").open("w", newline="") as table:
    for path in sorted(source.iterdir()) if source.is_dir() else [source]:
        dataset = pydicom.dcmread(path)
        noisy = dataset.pixel_array.astype(float)
        result = denoise_wavelet(noisy, wavelet="sym8")
        psnr = peak_signal_noise_ratio(noisy, result, data_range=np.ptp(noisy))
        ssim = structural_similarity(noisy, result, data_range=np.ptp(noisy))
        csv.writer(table).writerow([path, psnr, ssim])
        dataset.PixelData = result.round().astype(dataset.pixel_array.dtype).tobytes()
        dataset.save_as(target / path.name)
