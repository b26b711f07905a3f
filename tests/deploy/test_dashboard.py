"""Each query of the dashboard, on a real Prometheus that scrapes real processes."""

import asyncio
import contextlib
import json
import re
from collections import defaultdict
from urllib.parse import urlencode

import nats
import pytest
import yaml
from prometheus_client import start_http_server

from dstec.config import NEWS_KINDS
from tests.deploy.manifests import DEPLOY, objects
from tests.extras.derive.made import DAY, elements_text, raw, write
from tests.support.audit import rows_of
from tests.support.command import DSTEC, environment, http_get
from tests.support.files import ROWS, example_on, hours, name_of, put, today, with_value
from tests.support.metrics import daemon_registry
from tests.support.servers import Server, cluster, require, unused_port
from tests.support.waiting import until

DASHBOARD = json.loads((DEPLOY / "monitoring/dashboard.json").read_text())
PANELS = {each["title"]: each["targets"] for each in DASHBOARD["panels"] if each["type"] != "row"}
ANY = object()


class Dashboard:
    """A Prometheus with the manifests' rules, and what each panel would draw from it."""

    def __init__(self, folder, targets):
        groups = [
            it for each in objects("production", "PrometheusRule") for it in each["spec"]["groups"]
        ]
        scrapes = [
            {
                "targets": [f"127.0.0.1:{port}"],
                "labels": {"job": job, "namespace": namespace, "instance": job},
            }
            for (namespace, job), port in targets.items()
        ]
        config = {
            "global": {"scrape_interval": "1s", "evaluation_interval": "2s"},
            "rule_files": [str(put(folder, "rules.yaml", yaml.safe_dump({"groups": groups})))],
            "scrape_configs": [{"job_name": "all", "static_configs": scrapes}],
        }
        port = unused_port()
        command = [
            require("prometheus"),
            f"--config.file={put(folder, 'prometheus.yaml', yaml.safe_dump(config))}",
            f"--storage.tsdb.path={folder / 'data'}",
            f"--web.listen-address=127.0.0.1:{port}",
        ]
        self.server, self.drawn = Server(command, port, folder / "log"), set()
        self.rules = [rule["expr"] for group in groups for rule in group["rules"]]

    def query(self, expression):
        path = f"/api/v1/query?{urlencode({'query': expression})}"
        code, text = http_get(f"http://127.0.0.1:{self.server.port}{path}")
        assert code in (200, 503), text  # 503 while it starts.
        return json.loads(text)["data"]["result"] if code == 200 else []

    def panel(self, title, namespace="dstec"):
        """The value of each line of a panel, by its legend."""
        lines = {}
        for target in PANELS[title]:
            for series in self.query(target["expr"].replace("$namespace", namespace)):
                legend = re.sub(r"\{\{(\w+)}}", r"{\1}", target["legendFormat"])
                lines[legend.format_map(series["metric"])] = float(series["value"][1])
                self.drawn.add(title)
        return lines

    async def shows(self, expected, namespace="dstec"):
        """Wait for these lines and no others. With `...` among them, there may be others."""
        found = defaultdict(dict)

        def fits(title, lines):
            drawn = found[title] = self.panel(title, namespace)
            wanted = {name: value for name, value in lines.items() if name is not ...}
            return (... in lines or drawn.keys() == wanted.keys()) and all(
                name in drawn and value in (ANY, drawn[name]) for name, value in wanted.items()
            )

        def misfits():
            return [title for title, lines in expected.items() if not fits(title, lines)]

        with contextlib.suppress(AssertionError):
            await until(lambda: asyncio.to_thread(lambda: not misfits()), 60, 1)
            return
        pytest.fail(str({title: found[title] for title in misfits()}))


def lines(*names, others=False):
    return dict.fromkeys([*names, *[...] * others], ANY)


@contextlib.contextmanager
def ionosphere_gauges(port):
    """A daemon's own gauges, set here: real values would take weeks of data, and maps."""
    registry = daemon_registry()
    for name, label, value in (
        ("dstec_activity", "extratropical", 2.5),
        ("dstec_activity_timestamp_seconds", "extratropical", 1e9),
        ("dstec_tec_ratio", "north", 0.5),
        ("dstec_score_rms_tecu", "IGS", 3),
    ):
        registry._names_to_collectors[name].labels(label).set(value)
    server, _ = start_http_server(port, "127.0.0.1", registry)
    yield
    server.shutdown()
    server.server_close()


@pytest.mark.timeout(400)
async def test_each_panel_shows_the_truth_when_healthy_and_when_broken(tmp_path, drop, start):
    jobs = ("dstec", "dstec-dataset", "dstec-serve", "dstec-derive")
    ports = {("dstec", job): unused_port() for job in jobs} | {("other", "dstec"): unused_port()}
    write(tmp_path / "ign/h2c/NRT" / raw().nrt_name(0, 600), raw().text(0, 600))
    orbit = write(tmp_path / "h2c.tle", elements_text("H2C", DAY))
    put(drop, name_of(today(-9), "JA3"), hours(1, "JA3", today(-9)))
    with contextlib.ExitStack() as stack:
        brokers = [stack.enter_context(each) for each in cluster(tmp_path)]
        url = ",".join(each.url for each in brokers)
        daemon = await start(
            *("--drop", drop, "--nats", url),
            nats_replicas=3,
            nats_max_bytes="1GB",
            alerts_interval="0.5s",
            notify_webhook=f"http://127.0.0.1:{unused_port()}/",
        ).ready()
        ports["dstec", "dstec"], options = daemon.port, {}
        for job, arguments in {
            "dstec-dataset": ["export", "--dataset", tmp_path / "dataset", "--follow"],
            "dstec-serve": ["serve"],
            "dstec-derive": [
                "derive",
                "--follow",
                f"--remote={tmp_path}/ign",
                f"--orbit={orbit}",
                f"--output={tmp_path}/derived",
            ],
        }.items():
            port = ports["dstec", job]
            command = [*DSTEC, *arguments, f"--http=127.0.0.1:{port}"]
            server = Server(command, port, tmp_path / job, env=environment(tmp_path, nats_url=url))
            options[job] = stack.enter_context(server)
        stack.enter_context(ionosphere_gauges(ports["other", "dstec"]))
        dashboard = Dashboard(tmp_path / "prometheus", ports)
        stack.enter_context(dashboard.server)

        # The first file was published before the first scrape, and must count all the same.
        await dashboard.shows({"Records an hour": lines("NRT JA3")})
        put(drop, name_of(today()), hours(1, day=today()))
        hapi = f"http://127.0.0.1:{options['dstec-serve'].port}/hapi"
        await until(lambda: http_get(f"{hapi}/data?id=records&start=2020&stop=2200")[0] == 200)
        await dashboard.shows(
            {
                "Replicas ready": {"": 1},
                "Stream used": lines(""),
                "Why a replica is unready": {},
                "Errors an hour": {},
                "Memory": lines(*(f"{job} {job}" for job in jobs)),
                "Age of the newest NRT record": lines("H2C", "JA3"),
                "Time since new NRT records": lines("H2C", others=True),
                "Records an hour": lines("NRT H2C", "NRT JA3"),
                "Arcs, revisions and retractions an hour": lines("arcs"),
                "Latency, 99th percentile over 6 h": lines("detection", "commit", "event loop"),
                "Flags and rejections an hour": {},
                "Servers online": {"n0": 1, "n1": 1, "n2": 1},
                "Lag of each server": {"n0": 0, "n1": 0, "n2": 0},
                "Stream size": {"size": ANY, "limit": 1e9},
                "Repairs an hour": {},
                "Ionospheric activity": {},
                "TEC against its usual level": {},
                "Options running": dict.fromkeys(jobs[1:], 1),
                "Options ready": {"serve": 1, "derive": 1},
                "dataset: time behind the stream": lines("lag"),
                "dataset and serve: incomplete days": {"dataset": 0, "serve": 0},
                "serve: requests an hour": lines("partial"),
                "derive: age of the newest data": lines("H2C"),
            }
        )
        records = len(rows_of(hours(1, "JA3", today(-9)), hours(1, day=today())))
        # Prometheus stretches an increase by up to a scrape at each end, and has few scrapes here.
        assert records <= dashboard.panel("Records in 24 h")[""] <= 1.5 * records
        await dashboard.shows(
            {
                "Ionospheric activity": {"extratropical": 2.5},
                "TEC against its usual level": {"north": 0.5},
                "Age of the newest activity": lines("extratropical"),
                "Map RMS (TECU)": {"IGS": 3},
                "Servers online": {},
            },
            namespace="other",
        )
        used = {*re.findall(r"(?<!:)\bdstec_\w+", " ".join(dashboard.rules))} - {"dstec_problems"}
        assert [name for name in used if not dashboard.query(name)] == []

        bad_rows = [*ROWS[:-1], with_value(ROWS[-1], 2, "x")]
        put(drop, name_of(today(), "CS2"), example_on(today(), bad_rows))
        put(drop, name_of(today(), "S3A"), b"\x1f\x8b" + b"x" * 900)
        options["dstec-derive"].stop()
        await dashboard.shows(
            {
                "Flags and rejections an hour": lines("flag: dstec_mismatch", others=True),
                "Alerts and news": lines("bad_file", others=True),
                "Notifications an hour": lines("webhook: failed"),
                "Options running": {"dstec-dataset": 1, "dstec-serve": 1, "dstec-derive": 0},
            }
        )
        assert dashboard.panel("Alerts firing")[""] >= 1
        assert any(
            each.startswith("rejected") for each in dashboard.panel("Flags and rejections an hour")
        )

        await delete_the_stream(url)
        drop.rename(tmp_path / "moved")
        await dashboard.shows(
            {"Repairs an hour": lines("replaced"), "Errors an hour": lines(str(drop), others=True)}
        )
        await daemon.ready()
        brokers[2].kill()
        await dashboard.shows(
            {
                "Replicas ready": {"": 1},
                "Servers online": {"n0": 1, "n1": 1, "n2": 0},
                "Problems": lines("replica_offline (warning)", others=True),
            }
        )
        for each in brokers[:2]:
            each.kill()
        await dashboard.shows(
            {
                "Replicas ready": {"": 0},
                "Why a replica is unready": {"dstec: disconnected": 1},
                "Servers online": {},
                "Options ready": {"serve": 0},
            }
        )
        daemon.stop()
        await dashboard.shows(
            {
                "Replicas ready": {"": 0},
                "Alerts firing": {},
                "Stream used": {},
                "Why a replica is unready": {"dstec: not answering": 1},
            }
        )
        assert dashboard.drawn == PANELS.keys()


async def delete_the_stream(url):
    client = await nats.connect(url.split(","))
    await client.jetstream().delete_stream("DSTEC")
    await client.close()


def test_news_is_not_counted_as_an_alert():
    (target,) = PANELS["Alerts firing"]
    assert set(re.search('kind!~"(.*?)"', target["expr"])[1].split("|")) == set(NEWS_KINDS)
