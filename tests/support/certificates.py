"""Self-signed certificates for 127.0.0.1."""

import subprocess

from tests.support import need_program


def make_certificate(folder, name):
    request = [need_program("openssl"), "req", "-x509", "-newkey", "ed25519", "-nodes"]
    request += ["-subj", f"/CN={name}", "-addext", "subjectAltName=IP:127.0.0.1"]
    request += ["-keyout", f"{name}.key", "-out", f"{name}.crt"]
    subprocess.run(request, cwd=folder, check=True, capture_output=True)
    return folder / f"{name}.crt"
