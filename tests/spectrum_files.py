"""Spectra written as a spectrometer would, for the tests of the command and the dock."""


def write_spectrum(path, spectrum, second_signal=False):
    rows = zip(spectrum.wavelength_nm, spectrum.counts, strict=True)
    body = "".join(f"{nm:.3f};{n:.1f}{f';{n % 7:.1f}' * second_signal}\r\n" for nm, n in rows)
    path.write_bytes(f"Exposure: 20 ms\r\n{body.replace('.', ',')}End\r\n".encode())
    return path
