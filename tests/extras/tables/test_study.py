"""docs/guides/study.md, cell by cell, in a real Jupyter kernel."""

import asyncio
import os
import re
import sys
from pathlib import Path

import duckdb
import nbclient
import pytest
from nbformat.v4 import new_code_cell, new_notebook

from tests.support.command import environment
from tests.support.files import EXAMPLE, EXAMPLE_NAME, ROOT, put

pytestmark = [pytest.mark.slow, pytest.mark.server]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / f"docs/{page}.md").read_text(), re.S)


def outputs_of(cells, folder):
    notebook = new_notebook(cells=list(map(new_code_cell, cells)))
    variables = environment(folder) | {"IPYTHONDIR": str(folder / "ipython")}
    variables["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{variables['PATH']}"
    nbclient.NotebookClient(notebook, kernel_name="python3").execute(cwd=folder, env=variables)
    return [cell.outputs for cell in notebook.cells]


def text_in(outputs):
    text = "".join(each.get("text") or each["data"]["text/plain"] for each in outputs)
    return re.sub(r"\x1b\[\d*m", "", text)


@pytest.mark.timeout(600)
def test_the_study_runs_from_start_to_finish(tmp_path, monkeypatch):
    _, made, sites, plot, one_pass, query, compared = outputs_of(
        blocks("guides/study", "python"), tmp_path
    )
    assert re.search("every file is sound.*37 days written", text_in(made), re.S)
    assert re.search(r"\d{4} arcs on 3[01] days", text_in(sites))
    assert all(
        any("image/png" in each.get("data", ()) for each in cell) for cell in (plot, one_pass)
    )
    assert re.search(r"\b(\d+) of \1 records", text_in(one_pass))
    assert "2025-09-03" in text_in(query)
    shares = [float(each) for each in re.findall(r"([\d.]+)%", text_in(compared))]
    assert (len(shares), shares[0] > 90, shares[-1] < 80) == (7, True, True)
    assert max(map(float, re.findall(r"% +\S+ +\S+ +([\d.]+)", text_in(compared)))) < 0.01

    monkeypatch.chdir(tmp_path)
    (sql,) = blocks("tables", "sql")
    database = duckdb.connect(config={"autoinstall_known_extensions": False})
    assert len(database.sql(sql.replace("archive/", "month/")).fetchall()) > 40


async def test_a_notebook_reads_the_stream_with_a_plain_loop(tmp_path, broker, drop, once):
    put(drop, EXAMPLE_NAME, EXAMPLE)
    await once()
    call = f"dstec.subscribe({broker.url!r}, types='record', durable='notebook', follow=False)"
    cells = [
        f"import dstec\nfor record in {call}:\n    break\nrecord.prn",
        f"len(list({call}))",
        f"len(dstec.dataframe({broker.url!r}))",
    ]
    outputs = await asyncio.to_thread(outputs_of, cells, tmp_path)
    assert list(map(text_in, outputs)) == ["'L152'", "36", "37"]
