"""Empty databases: an SQLite file, and one in a real MariaDB."""

import getpass
import shutil
import socket
import subprocess
from itertools import count

import pymysql
import pytest

from tests.support import need, wait_for

_numbers = count()


@pytest.fixture(scope="session")
def mariadb(tmp_path_factory):
    need("mariadbd", "mariadb-install-db")
    folder = tmp_path_factory.mktemp("db")
    options = ["--no-defaults", f"--datadir={folder}/data", f"--user={getpass.getuser()}", "--innodb-log-file-size=8M"]
    subprocess.run(
        ["mariadb-install-db", *options, "--auth-root-authentication-method=normal"], check=True, capture_output=True
    )
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
    program = shutil.which("mariadbd") or "/usr/sbin/mariadbd"
    places = ["--bind-address=127.0.0.1", f"--port={port}", f"--socket={folder}/s", f"--pid-file={folder}/pid"]
    with subprocess.Popen([program, *options, *places], stderr=subprocess.DEVNULL) as server:
        try:
            wait_for((folder / "pid").exists)
            wait_for((folder / "s").exists)
            yield port
        finally:
            server.kill()


@pytest.fixture(params=["sqlite", pytest.param("mariadb", marks=pytest.mark.peers)])
def database(request, tmp_path):
    if request.param == "sqlite":
        return str(tmp_path / "votes.db")
    port, name = request.getfixturevalue("mariadb"), f"study{next(_numbers)}"
    with pymysql.connect(host="127.0.0.1", port=port, user="root") as connection:
        connection.query(f"CREATE DATABASE {name}")
    return f"mysql://root@127.0.0.1:{port}/{name}"
