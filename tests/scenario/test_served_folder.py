"""What is served of a user's folder, and what is sent of it to another machine."""

import json
import shutil
from pathlib import Path

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.serialization import Encoding, PrivateFormat, pkcs12

from testbed.engines.live.certificate import make_certificate
from testbed.errors import InputError
from testbed.lab.parcels import check_portable, pack_job
from testbed.media import cache, packaging
from testbed.scenario.loading import load_scenario
from testbed.scenario.media import Media
from testbed.scenario.served_folder import ServedFolder, Withheld
from tests.support import write_scenario

EC_KEY = ec.generate_private_key(ec.SECP256R1())
RSA_KEY = rsa.generate_private_key(65537, 1024)
ED_KEY = ed25519.Ed25519PrivateKey.generate()
PLAIN = serialization.NoEncryption()
LOCKED = serialization.BestAvailableEncryption(b"made up")
PEM = EC_KEY.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, PLAIN)
CERTIFICATE = make_certificate("localhost").pem.encode()

PRIVATE = {
    "key.pem": PEM,
    "notes.txt": PEM.replace(b"\n", b"\r\n"),
    "with-certificate.crt": CERTIFICATE + PEM,
    "locked.key": RSA_KEY.private_bytes(Encoding.PEM, PrivateFormat.TraditionalOpenSSL, LOCKED),
    "id_ed25519": ED_KEY.private_bytes(Encoding.PEM, PrivateFormat.OpenSSH, PLAIN),
    "rsa.der": RSA_KEY.private_bytes(Encoding.DER, PrivateFormat.TraditionalOpenSSL, PLAIN),
    "ec.bin": EC_KEY.private_bytes(Encoding.DER, PrivateFormat.TraditionalOpenSSL, PLAIN),
    "ed.key": ED_KEY.private_bytes(Encoding.DER, PrivateFormat.PKCS8, PLAIN),
    "locked.p8": EC_KEY.private_bytes(Encoding.DER, PrivateFormat.PKCS8, LOCKED),
    "site.pfx": pkcs12.serialize_key_and_certificates(b"site", EC_KEY, None, None, LOCKED),
    "account.json": json.dumps({"type": "service_account", "private_key": PEM.decode()}).encode(),
    "jwk.json": b'{"kty": "EC", "crv": "P-256", "x": "AA", "y": "AA", "d": "AA"}',
    ".env": b"TOKEN=1",
    "production.env": b"TOKEN=1",
    "prod.env.local": b"TOKEN=1",
    "escaped.txt": b"key=" + PEM.replace(b"\n", b"\\n"),
    "wide.txt": PEM.decode().encode("utf-16"),
    ".git/config": b"[core]",
    "sub/.npmrc": b"token=1",
    "test.yaml": b"duration: 5s\nclients: [{page: index.html?src=$url}]\n",
    "test.json": b'{"duration": "5s", "server": {"folder": "."}}',
    "inventory.yaml": b"hosts: {}\n",
    "results/first/runs/run_r1/run.json": b"{}",
    "login.py": b"def start(page): pass",
}
PUBLIC = {
    "index.html": b"<video></video>",
    # An HLS key that happens to begin as a private key in DER does.
    "film.key": b"\x30\x82\x04\xbe\x02\x01\x00\x30" + bytes(8),
    "cert.pem": CERTIFICATE,
    "forge.js": b'const head = "-----BEGIN RSA PRIVATE KEY-----\\n" + body;',
    "clearkey.json": b'{"keys": [{"kty": "oct", "k": "AA", "kid": "AA"}]}',
    "film.json": b'{"name": "film", "duration": 60, "server": "cdn"}',
    "config.yaml": b"server: {port: 80}\n",
    "manifest.json": b"{}",
    ".well-known/security.txt": b"Contact: nobody",
    "node_modules/.pnpm/player/player.js": b"play()",
    "results/table.html": b"<table></table>",
}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    root = tmp_path_factory.mktemp("served")
    markers = {"results/first/manifest.json": b"{}", "results/first/scenario.yaml": b""}
    for name, content in (PRIVATE | PUBLIC | markers).items():
        path = root / "site" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    (root / "elsewhere").mkdir()
    (root / "elsewhere/diary.txt").write_text("private")
    links = {
        "out.txt": "../elsewhere/diary.txt",
        "out": "../elsewhere",
        "settings.txt": ".env",
        "home.html": "index.html",
        "node_modules/player": ".pnpm/player",
        "circle": ".",
    }
    for name, target in links.items():
        (root / "site" / name).symlink_to(target)
    return ServedFolder(root / "site", [str(root / "site/login.py")])


@pytest.fixture
def package(tmp_path):
    clip = cache.prepare(cache.recipe_for(Media.model_validate({"size": "64x48"}), 2))
    return Path(shutil.copytree(packaging.package([clip], 1, 3), tmp_path / "site"))


def link_segments_out(package):
    for segment in package.rglob("*.m4s"):
        segment.symlink_to(segment.rename(package.parent / f"{segment.parent.name}-{segment.name}"))


@pytest.mark.parametrize("name", [*PRIVATE, "out.txt", "out/diary.txt", "settings.txt", "circle/.env"])
def test_a_private_file_is_withheld(site, name):
    assert isinstance(site.find(name), Withheld)


@pytest.mark.parametrize("name", ["../elsewhere/diary.txt", "sub/../../elsewhere/diary.txt", "sub", "none", "a\0b"])
def test_what_is_no_file_of_the_folder_is_not_found(site, name):
    assert site.find(name) is None


def test_an_ordinary_site_is_served_whole(site):
    assert {name for name, _ in site.files()} == {*PUBLIC, "home.html", "node_modules/player/player.js"}


def test_a_segment_that_is_linked_out_of_the_folder_fails_the_run_with_its_name(bench, package):
    link_segments_out(package)
    record = bench.virtual("duration: 3s\nserver: {protocol: dash, folder: site}").record
    assert record.status == "failed"
    assert record.problem_kinds[0] == "file_withheld"
    assert ".m4s was asked for, and is not served: it is behind a symbolic link" in record.problems[0]


def test_only_what_is_served_is_sent_to_another_machine(bench, package):
    served = {f"file/{path.relative_to(package)}" for path in package.rglob("*") if path.is_file()}
    (package / "key.pem").write_bytes(PEM)
    (package / ".env").write_text("TOKEN=1")
    job = bench.job("duration: 3s\nserver: {protocol: dash, folder: site}", "virtual")
    (package / "linked.txt").symlink_to(bench.folder / "scenario.yaml")
    _, [parcel] = pack_job(job)
    assert set(parcel.files) == served


def test_linked_media_is_named_before_anything_is_sent(tmp_path, package):
    link_segments_out(package)
    scenario = load_scenario(write_scenario(tmp_path, "duration: 3s\nserver: {protocol: dash, folder: site}"))
    with pytest.raises(InputError, match=r"\.m4s: this is not sent to a cluster: it is behind a symbolic link"):
        check_portable(scenario, "a cluster")
