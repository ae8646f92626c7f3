"""The deblurring and the denoising of images."""
