"""A throwaway PostgreSQL on loopback, with its default settings, a password and TLS. The tests run this file."""

import os
import shutil
import signal
import socket
import subprocess
import tempfile
from pathlib import Path

from local import Process, exit_on_signals, free_port, kill, obey, wait_for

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
    def __init__(self, folder: Path, data: str = "data") -> None:
        self.folder = folder
        self.data = data
        self.port = free_port()
        self.process: Process | None = None

    def run(self, *command: str | Path) -> None:
        environment = {**os.environ, "PGPASSWORD": PASSWORD}
        subprocess.run(command, check=True, capture_output=True, user=USER, cwd=self.folder, env=environment)

    def spawn(self, log: Path, *command: str) -> Process:
        with log.open("ab") as file:
            return subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=file, stderr=file, user=USER, cwd=self.folder
            )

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
        log = self.folder / f"{self.data}.log"
        options = (f"--{setting}" for setting in settings)
        self.process = self.spawn(log, str(programs() / "postgres"), "-D", self.data, *options)
        probe = [str(programs() / "pg_isready"), "--quiet", "--host=127.0.0.1", f"--port={self.port}"]
        wait_for("PostgreSQL", lambda: subprocess.run(probe).returncode == 0, self.process, log)

    def follow(self, primary: "Postgres") -> None:
        """Starts as a streaming standby."""
        options = f"--host=127.0.0.1 --port={primary.port} --username=hookyard --checkpoint=fast --no-sync"
        self.run(programs() / "pg_basebackup", "--write-recovery-conf", f"--pgdata={self.data}", *options.split())
        self.start()

    def promote(self) -> None:
        self.run(programs() / "pg_ctl", "promote", "--wait", f"--pgdata={self.data}")

    def restart(self) -> None:
        self.crash()
        self.start()

    def crash(self) -> None:
        """Stops with no checkpoint, so the next start is a recovery."""
        if self.process:
            self.process.send_signal(signal.SIGQUIT)
            self.process.wait()


class PgBouncer:
    """It has the database `postgres` under the names `session` and `transaction`, each in that mode."""

    def __init__(self, postgres: Postgres) -> None:
        self.postgres = postgres
        self.port = free_port()
        self.process: Process | None = None

    def start(self) -> None:
        program = shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin")
        if not program:
            raise SystemExit("PgBouncer is missing: run `tools/require pgbouncer`")
        folder, server = self.postgres.folder, f"host=127.0.0.1 port={self.postgres.port} dbname=postgres"
        lines = [
            "[databases]",
            *(f"{mode} = {server} pool_mode={mode}" for mode in ("session", "transaction")),
            "[pgbouncer]",
            "listen_addr = 127.0.0.1",
            f"listen_port = {self.port}",
            "unix_socket_dir =",
            "auth_type = scram-sha-256",
            "auth_file = users",
        ]
        (folder / "pgbouncer.ini").write_text("\n".join(lines) + "\n")
        (folder / "users").write_text(f'"hookyard" "{PASSWORD}"\n')
        self.process = self.postgres.spawn(folder / "pgbouncer.log", program, "pgbouncer.ini")
        wait_for("PgBouncer", self.is_listening, self.process, folder / "pgbouncer.log")

    def is_listening(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


def main() -> None:
    exit_on_signals()
    with tempfile.TemporaryDirectory(prefix="hookyard-postgres-") as folder:
        postgres, standby = Postgres(Path(folder)), Postgres(Path(folder), "standby")
        pooler = PgBouncer(postgres)
        try:
            postgres.create()
            postgres.start()
            ports = {"port": postgres.port, "standbyPort": standby.port, "poolerPort": pooler.port}
            obey(
                {"folder": folder, "password": PASSWORD, "programs": str(programs()), **ports},
                {
                    "kill": postgres.crash,
                    "start": postgres.start,
                    "restart": postgres.restart,
                    "standby": lambda: standby.follow(postgres),
                    "promote": standby.promote,
                    "pooler": pooler.start,
                },
            )
        finally:
            kill(pooler.process)
            standby.crash()
            postgres.crash()


if __name__ == "__main__":
    main()
