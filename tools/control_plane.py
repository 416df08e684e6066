"""A real etcd and kube-apiserver on loopback, with no Docker. The tests run this file, and the demo imports it."""

import json
import os
import secrets
import shutil
import signal
import ssl
import subprocess
import tempfile
import urllib.request
from pathlib import Path

from local import ROOT, Process, exit_on_signals, free_port, kill, obey, wait_for

AUDIT_POLICY = {
    "apiVersion": "audit.k8s.io/v1",
    "kind": "Policy",
    "omitStages": ["ResponseStarted", "ResponseComplete"],
    "rules": [{"level": "Metadata", "userGroups": ["system:serviceaccounts"]}],
}


class ControlPlane:
    def __init__(self, folder: Path, *more_programs: str) -> None:
        build = [str(ROOT / "tools/cluster/build"), "etcd", "kube-apiserver", "kubectl", *more_programs]
        self.programs = Path(subprocess.check_output(build, text=True).strip())
        self.folder = folder
        self.kubeconfig = folder / "kubeconfig"
        self.authority = folder / "certs/apiserver.crt"
        self.token = secrets.token_hex(16)
        self.port = free_port()
        self.server = f"https://127.0.0.1:{self.port}"
        self.etcd = f"http://127.0.0.1:{free_port()}"
        self.etcd_peer = f"http://127.0.0.1:{free_port()}"
        self.running: dict[str, Process] = {}

    def spawn(self, program: str, *arguments: str) -> None:
        with (self.folder / f"{program}.log").open("ab") as log:
            command = [str(self.programs / program), *arguments]
            self.running[program] = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def start(self) -> None:
        key = ["openssl", "genrsa", "-out", str(self.folder / "sa.key"), "2048"]
        subprocess.run(key, check=True, capture_output=True)
        (self.folder / "tokens.csv").write_text(f"{self.token},admin,admin,system:masters\n")
        (self.folder / "audit.json").write_text(json.dumps(AUDIT_POLICY))
        cluster = {"server": self.server, "certificate-authority": str(self.authority)}
        kubeconfig = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "local", "cluster": cluster}],
            "users": [{"name": "admin", "user": {"token": self.token}}],
            "contexts": [{"name": "local", "context": {"cluster": "local", "user": "admin"}}],
            "current-context": "local",
        }
        self.kubeconfig.write_text(json.dumps(kubeconfig))
        self.start_etcd()
        self.start_api_server()

    def start_etcd(self) -> None:
        peer = self.etcd_peer
        self.spawn(
            "etcd",
            f"--data-dir={self.folder}/etcd",
            "--unsafe-no-fsync",
            "--log-level=warn",
            f"--listen-client-urls={self.etcd}",
            f"--advertise-client-urls={self.etcd}",
            f"--listen-peer-urls={peer}",
            f"--initial-advertise-peer-urls={peer}",
            f"--initial-cluster=default={peer}",
        )

    def start_api_server(self) -> None:
        """If `authorizer.json` is in the folder, the webhook in that kubeconfig is asked after RBAC.

        If `clients.crt` is, it is the authority for client certificates.
        """
        authorization = ["--authorization-mode=RBAC"]
        if (self.folder / "authorizer.json").exists():
            authorization = [
                "--authorization-mode=RBAC,Webhook",
                f"--authorization-webhook-config-file={self.folder}/authorizer.json",
                "--authorization-webhook-version=v1",
                "--authorization-webhook-cache-authorized-ttl=1ms",
                "--authorization-webhook-cache-unauthorized-ttl=1ms",
            ]
        if (self.folder / "clients.crt").exists():
            authorization.append(f"--client-ca-file={self.folder}/clients.crt")
        self.spawn(
            "kube-apiserver",
            f"--etcd-servers={self.etcd}",
            f"--cert-dir={self.folder}/certs",
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            f"--secure-port={self.port}",
            "--endpoint-reconciler-type=none",
            "--service-cluster-ip-range=10.96.0.0/24",
            *authorization,
            f"--token-auth-file={self.folder}/tokens.csv",
            "--disable-admission-plugins=ServiceAccount",
            f"--service-account-key-file={self.folder}/sa.key",
            f"--service-account-signing-key-file={self.folder}/sa.key",
            f"--service-account-issuer={self.server}",
            f"--audit-policy-file={self.folder}/audit.json",
            f"--audit-log-path={self.folder}/audit.log",
            "--audit-log-maxsize=2000",
        )
        log = self.folder / "kube-apiserver.log"
        wait_for("the API server", self.is_ready, self.running["kube-apiserver"], log)

    def is_ready(self) -> bool:
        try:
            https = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=self.authority))
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), https)
            for path in ("/readyz", "/api/v1/namespaces/default"):
                request = urllib.request.Request(self.server + path, headers={"Authorization": f"Bearer {self.token}"})
                opener.open(request, timeout=5).close()
        except OSError:
            return False
        return True

    def start_controllers(self, *more: str) -> None:
        """Call it after the CRDs are in: the garbage collector looks for new kinds only every 30 s."""
        self.spawn(
            "kube-controller-manager",
            f"--kubeconfig={self.kubeconfig}",
            "--secure-port=0",
            "--leader-elect=false",
            "--kube-api-qps=200",
            ",".join(["--controllers=garbagecollector,namespace,serviceaccount,clusterrole-aggregation", *more]),
        )

    def run_deployments(self) -> None:
        """Their Pods are made, and stay Pending until a test writes what a kubelet would."""
        kill(self.running["kube-controller-manager"])
        self.start_controllers("deployment", "replicaset")

    def back_up(self) -> None:
        self.running["etcd"].send_signal(signal.SIGSTOP)
        shutil.copytree(self.folder / "etcd", self.folder / "etcd-backup")
        self.running["etcd"].send_signal(signal.SIGCONT)

    def restore(self) -> None:
        """The revision goes back with the data, as it does without etcdutl's --bump-revision."""
        self.stop()
        shutil.rmtree(self.folder / "etcd")
        (self.folder / "etcd-backup").rename(self.folder / "etcd")
        self.start_etcd()
        self.start_api_server()
        self.start_controllers()

    def environment(self) -> dict[str, str]:
        """For kubectl and helm. The user's own kubeconfig and caches are never touched."""
        path = f"{self.programs}{os.pathsep}{os.environ['PATH']}"
        own = {"KUBECONFIG": str(self.kubeconfig), "KUBECACHEDIR": str(self.folder / "cache"), "KUBERC": "off"}
        return {**os.environ, **own, "PATH": path}

    def stop(self) -> None:
        # With watches open, the API server would take a minute to obey SIGTERM.
        for process in self.running.values():
            kill(process)


def main() -> None:
    exit_on_signals()
    with tempfile.TemporaryDirectory(prefix="hookyard-cluster-") as folder:
        plane = ControlPlane(Path(folder), "kube-controller-manager", "helm")
        try:
            plane.start()
            obey(
                {"folder": folder, "programs": str(plane.programs), "port": plane.port, "etcd": plane.etcd},
                {
                    "controllers": plane.start_controllers,
                    "deployments": plane.run_deployments,
                    "back-up": plane.back_up,
                    "restore": plane.restore,
                    "kill": lambda: kill(plane.running["kube-apiserver"]),
                    "start": plane.start_api_server,
                    "pause": lambda: plane.running["kube-apiserver"].send_signal(signal.SIGSTOP),
                    "resume": lambda: plane.running["kube-apiserver"].send_signal(signal.SIGCONT),
                },
            )
        finally:
            plane.stop()


if __name__ == "__main__":
    main()
