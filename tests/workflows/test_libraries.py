"""Where Nipype's and TemplateFlow's own defaults would lose results."""

import os
import sys
from argparse import Namespace
from types import SimpleNamespace

import nipype
import pytest

from bids_stereo.cli.resources import choose_resources
from bids_stereo.core.errors import StereoError
from bids_stereo.io import templates
from bids_stereo.workflows.execute import _configure
from bids_stereo.workflows.graph import Graph


@pytest.mark.parametrize("name", ["SLURMGraph", "PBSGraph", "CondorDAGMan"])
def test_a_plugin_that_does_not_wait_is_refused(tmp_path, name):
    file = tmp_path / "plugin.yml"
    options = Namespace(use_plugin=file, nprocs=1, omp_nthreads=1, mem_mb=1024)
    file.write_text("plugin: SLURM")
    assert choose_resources(options).plugin == "SLURM"
    file.write_text(f"plugin: {name}")
    with pytest.raises(StereoError, match="does not wait"):
        choose_resources(options)


def test_a_users_nipype_settings_cannot_remove_the_steps_folders(tmp_path):
    graph = Graph(tmp_path / "work", tmp_path)
    _configure(graph, tmp_path)
    theirs = {"execution": {"remove_node_directories": "true"}}
    merged = nipype.pipeline.engine.utils.merge_dict(theirs, graph.workflow.config)
    assert merged["execution"]["remove_node_directories"] == "false"


def test_templateflow_is_told_the_folder_that_is_read(tmp_path, monkeypatch):
    homes = []
    api = SimpleNamespace(get=lambda *_, **__: homes.append(os.environ["TEMPLATEFLOW_HOME"]))
    monkeypatch.setitem(sys.modules, "templateflow", SimpleNamespace(api=api))
    monkeypatch.setattr(templates, "user_cache_dir", lambda _: str(tmp_path))
    monkeypatch.setenv("TEMPLATEFLOW_HOME", "")  # so that it is restored afterwards
    monkeypatch.delenv("TEMPLATEFLOW_HOME")
    templates.fetch_templates()
    assert set(homes) == {str(tmp_path)}
