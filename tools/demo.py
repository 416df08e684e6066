"""Tells Hookyard's story against a throwaway control plane. With --keep, it stays up to be played with."""

import argparse
import os
import signal
import socket
import subprocess
import tempfile
from pathlib import Path

import showcase
from control_plane import ControlPlane
from local import ROOT, Process, exit_on_signals, free_port, kill, wait_for


class Demo:
    def __init__(self, plane: ControlPlane, binary: Path) -> None:
        self.folder = plane.folder
        self.environment = plane.environment()
        self.environment["PATH"] = f"{binary.resolve().parent}{os.pathsep}{self.environment['PATH']}"
        self.environment["no_proxy"] = self.environment["NO_PROXY"] = "127.0.0.1"
        self.api = f"127.0.0.1:{free_port()}"
        self.hook = f"127.0.0.1:{free_port()}"
        self.received = self.folder / "received.log"
        self.shown = 0
        self.running: dict[str, Process] = {}

    def quietly(self, command: str) -> str:
        done = subprocess.run(
            command, shell=True, cwd=self.folder, env=self.environment, text=True, capture_output=True
        )
        if done.returncode != 0:
            raise SystemExit(f"`{command}` failed:\n{done.stdout}{done.stderr}")
        return done.stdout

    def show(self, command: str) -> None:
        print(f"$ {command}\n{self.quietly(command)}", end="", flush=True)

    def until(self, command: str, wanted: str) -> None:
        wait_for(f"`{command}` to show {wanted}", lambda: wanted in self.quietly(command))

    def spawn(self, name: str, address: str, log: Path, *arguments: str) -> None:
        kill(self.running.get(name))
        with log.open("ab") as file:
            command = ["hookyard", name, "--listen", address, *arguments]
            process = subprocess.Popen(command, cwd=self.folder, env=self.environment, stdout=file, stderr=file)
        self.running[name] = process

        def listens() -> bool:
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", int(address.split(":")[1]))) == 0

        wait_for(f"hookyard {name}", listens, process, log)

    def receive_with(self, status: int) -> None:
        self.spawn("listen", self.hook, self.received, "--quiet", f"--status={status}")

    def arrivals(self, count: int) -> None:
        def lines() -> list[str]:
            return [line for line in self.received.read_text().splitlines() if line.startswith("POST")]

        wait_for("a webhook", lambda: len(lines()) >= self.shown + count, log=self.folder / "operator.log")
        for line in lines()[self.shown : self.shown + count]:
            print(f"  receiver | {line}", flush=True)
        self.shown += count

    def prepare(self) -> None:
        for name in ("orders", "config-changes"):
            manifest = (ROOT / f"examples/{name}.yaml").read_text()
            (self.folder / f"{name}.yaml").write_text(manifest.replace("https://example.com", f"http://{self.hook}"))
        # For its CRDs and roles. This cluster has no node to run the Deployment, so the operator is a local process.
        self.quietly(f"kubectl apply -k '{ROOT}/deploy' && kubectl wait --for=condition=Established crd --all")
        self.quietly("kubectl create serviceaccount shop && kubectl create configmap prices --from-literal=tea=3")
        self.quietly("kubectl create rolebinding app --clusterrole hookyard-event-sender --serviceaccount default:shop")
        self.environment["TOKEN"] = self.quietly("kubectl create token shop --audience hookyard --duration 24h").strip()
        self.environment["EVENTS"] = f"http://{self.api}/v1/namespaces/default/events"
        self.start_operator()

    def start_operator(self) -> None:
        self.spawn("run", self.api, self.folder / "operator.log", "--egress-allow=127.0.0.1/32")
        self.until(f"curl -s http://{self.api}/readyz", "ok")

    def use_key_of(self, trigger: str) -> None:
        self.quietly(f"kubectl wait --for=condition=Ready --timeout=60s wht/{trigger}")
        key = f"kubectl get secret {trigger}-signing -o go-template='{{{{.data.SIGNING_SECRET | base64decode}}}}'"
        self.environment["HOOKYARD_SECRET"] = self.quietly(key)
        self.receive_with(200)

    def post(self, data: str) -> None:
        self.show(f"curl -sS --oauth2-bearer $TOKEN \"$EVENTS?type=order.paid\" --json '{data}'")

    def tell(self) -> None:
        print("# A posted event becomes a signed webhook.")
        self.show("kubectl apply -f orders.yaml")
        self.use_key_of("orders")
        self.post('{"id": 7, "total": 19.90}')
        self.arrivals(1)

        print("# The receiver fails. After its retry, the event is kept.")
        self.receive_with(500)
        self.post('{"id": 8, "total": 5.00}')
        self.arrivals(2)
        self.until("kubectl get fd", "Pending")
        self.show("kubectl get failedeliveries")

        print("# The receiver is mended. Replay.")
        self.receive_with(200)
        self.show("kubectl annotate failedeliveries --all hookyard.dev/replay=1")
        self.arrivals(1)
        self.until("kubectl get fd", "Resolved")

        print("# A changed object is an event too.")
        self.show("kubectl apply -f config-changes.yaml")
        self.use_key_of("config-changes")
        self.show("""kubectl patch configmap prices -p '{"data": {"tea": "4"}}'""")
        self.arrivals(1)

    def open_console(self) -> str:
        """Returns its link."""
        self.quietly(" && ".join(f"kubectl create namespace {name}" for name in showcase.NAMESPACES))
        self.quietly(
            "kubectl create clusterrolebinding app --clusterrole hookyard-event-sender --serviceaccount default:shop"
        )
        self.quietly("kubectl create deployment checkout -n platform --image checkout")
        (self.folder / "showcase.yaml").write_text(showcase.manifests(showcase.start_receiver()))
        self.quietly("kubectl apply -f showcase.yaml && kubectl wait --for=condition=Ready wht --all -n shop")
        self.quietly("kubectl wait --for=condition=Ready wht --all -n billing")
        kill(self.running["run"])
        showcase.make_up_a_day(self.folder / "hookyard.db")
        self.start_operator()
        showcase.start_traffic(f"http://{self.api}", self.environment["TOKEN"])
        self.until("kubectl get wht crm-sync -n shop -o jsonpath={.status.recentAttempts[0].attempt}", "3")
        command = ["hookyard", "console", "--no-open"]
        console = subprocess.Popen(command, env=self.environment, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        self.running["console"] = console
        assert console.stdout
        return console.stdout.readline().decode().strip()

    def stay(self, programs: Path, binaries: Path) -> None:
        link = self.open_console()
        del self.environment["HOOKYARD_SECRET"]
        self.receive_with(200)
        print(f"\nStill running; Ctrl-C stops it. The console, with a shop whose last day is made up:\n{link}")
        print("In another terminal:")
        print(f"  export KUBECONFIG={self.environment['KUBECONFIG']} PATH={programs}:{binaries}:$PATH")
        print(f"  export HOOKYARD_SERVER=http://{self.api}")
        print("""  hookyard send --service-account shop --type order.paid --data '{"id": 9, "total": 1}'""")
        print(f"  tail -f {self.received}    # the receiver, at http://{self.hook}", flush=True)
        signal.pause()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument("--keep", action="store_true")
    parser.add_argument("--screenshot", metavar="FILE", help="only take a picture of the console")
    arguments = parser.parse_args()
    exit_on_signals()
    with tempfile.TemporaryDirectory(prefix="hookyard-demo-") as folder:
        plane = ControlPlane(Path(folder))
        demo = Demo(plane, arguments.binary)
        try:
            plane.start()
            demo.prepare()
            if arguments.screenshot:
                subprocess.run(
                    [ROOT / "tools/python", ROOT / "tools/browser.py", demo.open_console(), arguments.screenshot],
                    check=True,
                )
                return
            demo.tell()
            if arguments.keep:
                demo.stay(plane.programs, arguments.binary.resolve().parent)
        finally:
            for process in demo.running.values():
                kill(process)
            plane.stop()


if __name__ == "__main__":
    main()
