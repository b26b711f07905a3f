"""A real Kubernetes control plane on loopback: etcd, the API server and the controllers.

There is no node, so pods are created and stay pending. `pods.py` can run them as processes.
"""

import contextlib
import json
import secrets
import subprocess
import time
from pathlib import Path

import trustme
import yaml

from tests.support.files import ROOT, put
from tests.support.servers import Server, require, unused_port

OPERATOR_DEFINITIONS = ROOT.parent / "shared/data/kubernetes"
_CONTROLLERS = "deployment,replicaset,statefulset,serviceaccount,garbagecollector,pvc-protection"


class ControlPlane:
    def __init__(self, folder):
        self.folder, self.port, self.token = folder, unused_port(), secrets.token_hex(16)
        self.url, self.authority = f"https://127.0.0.1:{self.port}", trustme.CA()
        self.variables = {
            "KUBECONFIG": str(folder / "kubeconfig"),
            "KUBECACHEDIR": str(folder / "cache"),
        }
        self._stack = contextlib.ExitStack()

    def __enter__(self):
        with contextlib.ExitStack() as self._stack:
            self._start()
            self._stack = self._stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def kubectl(self, *arguments, check=True):
        own = ["--kubeconfig", self.folder / "kubeconfig", "--cache-dir", self.folder / "cache"]
        command = [require("kubectl"), *own, *arguments]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120)
        assert not (check and done.returncode), (arguments, done.stderr)
        return done.stdout

    def get(self, kinds, namespace):
        return json.loads(self.kubectl("get", kinds, "-n", namespace, "-o", "json"))["items"]

    def add_operator(self):
        """Install the Prometheus Operator's definitions. False if they are not at hand."""
        if OPERATOR_DEFINITIONS.is_dir():
            self.kubectl("apply", "--server-side", "--filename", OPERATOR_DEFINITIONS)
            self.kubectl("wait", "--for=condition=Established", "crd", "--all")
        return OPERATOR_DEFINITIONS.is_dir()

    def _start(self):
        programs = [require(each) for each in ("etcd", "kube-apiserver", "kube-controller-manager")]
        folder, identity = self.folder, self.authority.issue_cert("127.0.0.1")
        ca = put(folder, "ca.crt", self.authority.cert_pem.bytes())
        key = put(folder, "server.key", identity.private_key_pem.bytes())
        certificate = put(folder, "server.crt", identity.cert_chain_pems[0].bytes())
        kubeconfig = {
            "clusters": [
                {"name": "a", "cluster": {"server": self.url, "certificate-authority": str(ca)}}
            ],
            "users": [{"name": "a", "user": {"token": self.token}}],
            "contexts": [{"name": "a", "context": {"cluster": "a", "user": "a"}}],
            "current-context": "a",
        }
        put(folder, "kubeconfig", yaml.safe_dump(kubeconfig))
        etcd_port = unused_port()
        etcd, peer = f"http://127.0.0.1:{etcd_port}", f"http://127.0.0.1:{unused_port()}"
        self._run(
            programs[0],
            etcd_port,
            data_dir=folder / "etcd",
            listen_client_urls=etcd,
            advertise_client_urls=etcd,
            listen_peer_urls=peer,
            initial_advertise_peer_urls=peer,
            initial_cluster=f"default={peer}",
        )
        self._run(
            programs[1],
            self.port,
            etcd_servers=etcd,
            bind_address="127.0.0.1",
            advertise_address="127.0.0.1",
            secure_port=self.port,
            endpoint_reconciler_type="none",
            cert_dir=folder / "certificates",
            tls_cert_file=certificate,
            tls_private_key_file=key,
            token_auth_file=put(folder, "tokens.csv", f"{self.token},admin,1,system:masters\n"),
            authorization_mode="RBAC",
            service_cluster_ip_range="10.96.0.0/16",
            service_account_issuer=self.url,
            service_account_key_file=key,
            service_account_signing_key_file=key,
        )
        deadline = time.monotonic() + 120
        while self.kubectl("get", "--raw", "/readyz", check=False) != "ok":
            assert time.monotonic() < deadline, (folder / "kube-apiserver.log").read_text()[-2000:]
            time.sleep(0.5)
        self._run(
            programs[2],
            self.port,  # It listens on none of its own.
            kubeconfig=folder / "kubeconfig",
            secure_port=0,
            leader_elect="false",
            flex_volume_plugin_dir=folder / "plugins",
            controllers=_CONTROLLERS,
        )

    def _run(self, program, port, **flags):
        command = [program, *(f"--{key.replace('_', '-')}={it}" for key, it in flags.items())]
        server = Server(command, port, self.folder / f"{Path(program).name}.log", env={})
        self._stack.callback(server.start().kill)
