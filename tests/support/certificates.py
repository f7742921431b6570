import subprocess

from support.servers import installed


def self_signed(folder):
    """Writes cert.pem, for 127.0.0.1 alone, and key.pem."""
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -keyout key.pem -out cert.pem"
    names = "-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1"
    subprocess.run([installed("openssl"), *request.split(), *names], cwd=folder, check=True, capture_output=True)
    return folder / "cert.pem", folder / "key.pem"
