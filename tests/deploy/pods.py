"""Runs the pods of the namespace dstec as plain processes, in place of a node.

The real controllers create and delete the pods. Each process has its container's command,
variables, ConfigMaps and Secrets, and is reported ready by its own probes. Only addresses and paths
are changed. With IMAGE_ROOT, a virtual environment that .ci/run makes as the Dockerfile does, the
programs are the image's, and run as the pod's user.
"""

import asyncio
import base64
import contextlib
import json
import os
import re
import shlex
import shutil
import signal
import ssl
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import aiohttp

from tests.deploy.manifests import DEPLOY
from tests.support.files import put
from tests.support.proxy import Proxy
from tests.support.servers import require, unused_port
from tests.support.waiting import until

# `kubectl exec` needs a node's agent, so it alone is replaced: the pod's `exec` script is run.
_KUBECTL = """
kubectl() {
  if [ "$1" != exec ]; then command kubectl "$@"; return; fi
  if [ "$2" = --stdin ]; then sh "$PODS/$3/exec" "${@:5}"; return; fi
  sh "$PODS/$2/exec" "${@:4}" </dev/null
}
"""


class Pod:
    def __init__(self, found, folder):
        self.name, self.uid = found["metadata"]["name"], found["metadata"]["uid"]
        self.app = found["metadata"].get("labels", {}).get("app.kubernetes.io/name")
        self.spec, self.folder = found["spec"], folder / "pod" / self.name
        (self.container,) = self.spec["containers"]
        self.port, self.http_port = unused_port(), unused_port()
        self.log = folder / f"{self.name}.log"
        self.process, self.ready, self.stopping = None, False, False

    def url(self, path):
        return f"http://127.0.0.1:{self.http_port}{path}"

    def signal(self, number):
        if self.process:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.process.pid, number)


class Pods:
    def __init__(self, plane, archive_url):
        self.plane, self.running = plane, {}
        self.folder = Path(tempfile.mkdtemp(prefix="dstec-pods-"))
        self.folder.chmod(0o755)
        self._nowhere = unused_port()
        self.service = Proxy(self._nowhere)  # The Service dstec-nats.
        # Awaited after a NATS server has stopped, and before its successor can start.
        self.while_a_server_is_down, self.pauses = None, 0
        self._routes = defaultdict(unused_port)
        self._image = os.environ.get("IMAGE_ROOT")
        self.swaps = {
            "dstec-nats:4222": f"127.0.0.1:{self.service.port}",
            'url = ["cas"]': f'url = ["{archive_url}"]\npoll = 0.5',
            "sleep 60": "sleep 0.3",
        }
        for name in ("dstec-nats-0", "dstec-nats-1", "dstec-nats-2"):
            self.swaps[f"{name}.dstec-nats-routes:6222"] = f"127.0.0.1:{self._routes[name]}"
        put(self.folder, "bin/dstec-snapshot", (DEPLOY / "snapshot.py").read_text()).chmod(0o755)

    async def __aenter__(self):
        self.plane.authority.configure_trust(trust := ssl.create_default_context())
        self._session = aiohttp.ClientSession(connector=aiohttp.TCPConnector(ssl=trust))
        await self.service.__aenter__()
        self._task = asyncio.create_task(self._follow())
        return self

    async def __aexit__(self, *_):
        self._task.cancel()
        try:
            with contextlib.suppress(asyncio.CancelledError):
                await self._task
        finally:
            for pod in self.running.values():
                pod.signal(signal.SIGKILL)
                if pod.process:
                    pod.process.wait()
            await self.service.__aexit__()
            await self._session.close()
            logs = {path.name: path.read_text() for path in self.folder.glob("*.log")}
            shutil.rmtree(self.folder)
            for name, text in sorted(logs.items()):
                print(f"--- {name}\n{text[-2000:]}")  # Shown if the test has failed.
        assert [name for name, text in logs.items() if "Traceback" in text] == []

    def of(self, app):
        return [pod for pod in self.running.values() if pod.app == app and pod.ready]

    async def until_ready(self, **counts):
        wanted = {app.replace("_", "-"): count for app, count in counts.items()}
        await until(
            lambda: self._task.done() or {it: len(self.of(it)) for it in wanted} == wanted, 120
        )
        assert not self._task.done(), self._task.result()

    async def secret(self, key):
        return (await self._data("secrets", "dstec-credentials"))[key]

    def write_certificate(self, authority, name):
        """Write the Secret of the component tls, as cert-manager writes it."""
        issued = authority.issue_cert("127.0.0.1", name)
        files = {
            "ca.crt": authority.cert_pem,
            "tls.crt": issued.cert_chain_pems[0],
            "tls.key": issued.private_key_pem,
        }
        secret = {
            "apiVersion": "v1",
            "kind": "Secret",
            "type": "kubernetes.io/tls",
            "metadata": {"name": "dstec-nats-tls", "namespace": "dstec"},
            "data": {key: base64.b64encode(pem.bytes()).decode() for key, pem in files.items()},
        }
        self.plane.kubectl(
            "apply", "--filename", put(self.folder, "secret.json", json.dumps(secret))
        )

    async def shell(self, commands, expect=0):
        """Run commands as an operator would, and give what they printed."""
        path = os.pathsep.join([str(Path(require("kubectl")).parent), os.defpath])
        shell = await asyncio.create_subprocess_exec(
            *("bash", "-euo", "pipefail", "-c", _KUBECTL + commands),
            cwd=self.folder,
            env=self.plane.variables | {"PATH": path, "PODS": self.folder, "HOME": self.folder},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
        output = asyncio.create_task(shell.communicate())
        await asyncio.wait([output, self._task], timeout=180, return_when=asyncio.FIRST_COMPLETED)
        if not output.done():  # A rollout would wait for ever.
            os.killpg(shell.pid, signal.SIGKILL)
        printed = (await output)[0].decode()
        assert shell.returncode == expect, (commands, printed)
        return printed

    async def _api(self, method, path, body=None):
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        headers = {"Authorization": f"Bearer {self.plane.token}", "Content-Type": kind}
        url = f"{self.plane.url}/api/v1/namespaces/dstec/{path}"
        async with self._session.request(method, url, json=body, headers=headers) as answer:
            assert answer.ok or answer.status in (404, 409), await answer.text()
            return await answer.json() if answer.ok else {}

    async def _data(self, kind, name):
        data = (await self._api("GET", f"{kind}/{name}")).get("data", {})
        if kind == "secrets":
            return {key: base64.b64decode(value).decode() for key, value in data.items()}
        return data

    async def _follow(self):
        while True:
            for found in (await self._api("GET", "pods"))["items"]:
                uid = found["metadata"]["uid"]
                if uid not in self.running:
                    # Once it is bound, a deleted pod stays until its process has ended.
                    pod = self.running[uid] = Pod(found, self.folder)
                    binding = {"metadata": {"name": pod.name}, "target": {"name": "this-machine"}}
                    await self._api("POST", f"pods/{pod.name}/binding", binding)
                pod = self.running[uid]
                if "deletionTimestamp" in found["metadata"]:
                    await self._stop(pod)
                elif not pod.process:
                    with contextlib.suppress(KeyError):  # It waits for its Secret.
                        await self._start(pod)
                elif not pod.ready and await self._passes_probes(pod):
                    await self._report_ready(pod)
            await asyncio.sleep(0.3)

    def _update_service(self):
        self.service.targets = [pod.port for pod in self.of("dstec-nats")] or [self._nowhere]

    async def _stop(self, pod):
        pod.ready = False
        self._update_service()
        if not pod.stopping:
            pod.stopping = True
            pod.signal(signal.SIGTERM)
        if not pod.process or pod.process.poll() is not None:
            if pod.app == "dstec-nats" and self.while_a_server_is_down:
                await self.while_a_server_is_down()
                self.pauses += 1
            await self._api("DELETE", f"pods/{pod.name}?gracePeriodSeconds=0")
            del self.running[pod.uid]

    async def _passes_probes(self, pod):
        probes = [value for key, value in pod.container.items() if key.endswith("Probe")]
        with contextlib.suppress(aiohttp.ClientError):
            for probe in probes:
                async with self._session.get(pod.url(probe["httpGet"]["path"])) as answer:
                    answer.raise_for_status()
            return True
        return False

    async def _report_ready(self, pod):
        pod.ready = True
        self._update_service()
        status = {"phase": "Running", "conditions": [{"type": "Ready", "status": "True"}]}
        await self._api("PATCH", f"pods/{pod.name}/status", {"status": status})
        if pod.app:  # For `kubectl exec deployment/NAME`.
            put(self.folder / "deployment" / pod.app, "exec", (pod.folder / "exec").read_text())

    def _place(self, pod, mount):
        """The folder that stands for a mounted volume. That of a claim outlasts the pod."""
        volume = next(each for each in pod.spec["volumes"] if each["name"] == mount["name"])
        claim = volume.get("persistentVolumeClaim", {}).get("claimName")
        return volume, self.folder / "claims" / claim if claim else pod.folder / mount["name"]

    def _local(self, pod, text):
        swaps = self.swaps | {
            "port: 4222": f"listen: 127.0.0.1:{pod.port}",
            "port: 6222": f"listen: 127.0.0.1:{self._routes.get(pod.name)}",
            "http_port: 8222": f"http: 127.0.0.1:{pod.http_port}",
            "0.0.0.0:8080": f"127.0.0.1:{pod.http_port}",
        }
        for mount in pod.container["volumeMounts"]:
            swaps[mount["mountPath"]] = str(self._place(pod, mount)[1])
        text = re.sub(
            rf"(?:{'|'.join(map(re.escape, swaps))})(?![\w-])", lambda it: swaps[it[0]], text
        )
        live = re.sub(r"(?m)^\s*#.*", "", text)
        assert not re.search(r'://(?!127\.0\.0\.1|route:)|"cas"|=ign|0\.0\.0\.0', live), text
        return text

    async def mount_volumes(self, pod):
        """Write the pod's ConfigMaps and Secrets as they are now."""
        for mount in pod.container["volumeMounts"]:
            (volume, folder), files = self._place(pod, mount), {}
            folder.mkdir(parents=True, exist_ok=True)
            folder.chmod(0o777)
            if source := volume.get("configMap"):
                files = await self._data("configmaps", source["name"])
                files = {name: self._local(pod, text) for name, text in files.items()}
            elif source := volume.get("secret"):
                files = await self._data("secrets", source["secretName"])
                if not (files or source.get("optional")):
                    raise KeyError(source["secretName"])
                if files and "items" in source:
                    files = {each["path"]: files[each["key"]] for each in source["items"]}
            for name in sorted(files, reverse=True):  # A key before its certificate.
                put(folder, name, files[name])

    async def _variables(self, pod):
        variables = {}
        for each in pod.container.get("envFrom", ()):
            variables |= await self._data("configmaps", each["configMapRef"]["name"])
        for each in pod.container["env"]:
            if secret := each.get("valueFrom", {}).get("secretKeyRef"):
                data = await self._data("secrets", secret["name"])
                if secret["key"] in data or not secret.get("optional"):
                    variables[each["name"]] = data[secret["key"]]
            else:
                variables[each["name"]] = pod.name if "valueFrom" in each else each.get("value", "")
        path = [f"{self._image or sys.prefix}/bin", f"{self.folder}/bin", os.defpath]
        own = {"PATH": os.pathsep.join(path), "OPENBLAS_NUM_THREADS": "1"}
        return {name: self._local(pod, value) for name, value in variables.items()} | own

    async def _start(self, pod):
        variables = await self._variables(pod)
        await self.mount_volumes(pod)
        words = shlex.join(f"{name}={value}" for name, value in variables.items())
        put(pod.folder, "exec", f'cd /; exec env -i {words} "$@"\n')
        command = [*pod.container.get("command", ["dstec"]), *pod.container.get("args", ())]
        user = pod.spec["securityContext"]["runAsUser"]
        as_user = self._image and os.geteuid() == 0
        with pod.log.open("ab") as log:
            pod.process = subprocess.Popen(
                [self._local(pod, each) for each in command],
                env=variables,
                cwd="/",
                stdout=log,
                stderr=log,
                start_new_session=True,
                **({"user": user, "group": user, "extra_groups": []} if as_user else {}),
            )
