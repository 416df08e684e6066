"""A throwaway PostgreSQL on loopback, with its default settings, a password and TLS. The tests run this file."""

import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

from local import Process, exit_on_signals, free_port, obey, wait_for

PASSWORD = "pg-password-marker"
# PostgreSQL refuses to run as root.
USER = "postgres" if os.geteuid() == 0 else None


def programs() -> Path:
    debian = sorted(Path("/usr/lib/postgresql").glob("*/bin/postgres"), key=lambda path: float(path.parts[-3]))
    found = debian[-1] if debian else shutil.which("postgres")
    if not found:
        raise SystemExit("PostgreSQL is missing: run `tools/require postgres`")
    return Path(found).resolve().parent


class Postgres:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.port = free_port()
        self.process: Process | None = None

    def run(self, *command: str | Path) -> None:
        subprocess.run(command, check=True, capture_output=True, user=USER, cwd=self.folder)

    def create(self) -> None:
        if USER:
            shutil.chown(self.folder, USER)
        (self.folder / "password").write_text(PASSWORD)
        options = "--no-sync --encoding=UTF8 --locale=C --username=hookyard --pwfile=password --auth=scram-sha-256"
        self.run(programs() / "initdb", "--pgdata=data", *options.split())
        request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2"
        self.run(*f"{request} -subj /CN=authority -keyout ca.key -out ca.crt".split())
        leaf = "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:localhost"
        self.run(*f"{request} -subj /CN=localhost -keyout data/server.key -out data/server.crt {leaf}".split())

    def start(self) -> None:
        settings = [
            "listen_addresses=127.0.0.1",
            f"port={self.port}",
            "unix_socket_directories=",
            "ssl=on",
            "max_connections=300",
        ]
        command = [str(programs() / "postgres"), "-D", "data", *(f"--{setting}" for setting in settings)]
        log = self.folder / "postgres.log"
        with log.open("ab") as file:
            self.process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=file, stderr=file, user=USER, cwd=self.folder
            )
        probe = [str(programs() / "pg_isready"), "--quiet", "--host=127.0.0.1", f"--port={self.port}"]
        wait_for("PostgreSQL", lambda: subprocess.run(probe).returncode == 0, self.process, log)

    def crash(self) -> None:
        """Stops with no checkpoint, so the next start is a recovery."""
        if self.process:
            self.process.send_signal(signal.SIGQUIT)
            self.process.wait()


def main() -> None:
    exit_on_signals()
    with tempfile.TemporaryDirectory(prefix="hookyard-postgres-") as folder:
        postgres = Postgres(Path(folder))
        try:
            postgres.create()
            postgres.start()
            facts = {"folder": folder, "port": postgres.port, "password": PASSWORD, "programs": str(programs())}
            obey(facts, {"kill": postgres.crash, "start": postgres.start})
        finally:
            postgres.crash()


if __name__ == "__main__":
    main()
