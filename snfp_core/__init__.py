"""The econometrics of snfp."""
