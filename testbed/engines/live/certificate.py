"""A certificate for one run. No store of the machine learns of it, and its key is never written to a file."""

import hashlib
from base64 import b64encode
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from typing import NamedTuple

# The clocks of a lab's hosts may differ, and a run lasts up to a day.
_MARGIN = timedelta(days=3)


class Certificate(NamedTuple):
    """A browser trusts it by `key_hash`, the SHA-256 of the public key in base64. Only the server is told the rest."""

    key_hash: str = ""
    pem: str = ""
    key_pem: str = ""


def make_certificate(address: str) -> Certificate:
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key, now, pem = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC), serialization.Encoding.PEM
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "qoe-testbed")])
    try:
        host: x509.GeneralName = x509.IPAddress(ip_address(address))
    except ValueError:
        host = x509.DNSName(address)
    signed = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number(), now - _MARGIN, now + _MARGIN)
        .add_extension(x509.SubjectAlternativeName([host]), critical=False)
        .sign(key, hashes.SHA256())
    )
    public = key.public_key().public_bytes(serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo)
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    key_hash = b64encode(hashlib.sha256(public).digest()).decode()
    return Certificate(key_hash, signed.public_bytes(pem).decode(), private.decode())
