import pytest

from bids_stereo.core.errors import StereoError
from bids_stereo.io.plan.selection import read_filters
from bids_stereo.io.plugin_file import read_plugin_file
from bids_stereo.io.results import read_results
from bids_stereo.io.text import read_json
from tests.io.datasets import Dataset


@pytest.fixture
def data(tmp_path):
    return Dataset(tmp_path)


@pytest.mark.parametrize(
    ("typed", "told"),
    [
        ("participant_id\tage\nsub-01\t20\n", ""),
        ("Our study\n\nParticipant_ID\n1\n", ""),
        ("participant_id;age\r\n01;20\r\n02;30\r\n", "There is no folder for sub-02."),
        ("name\tage\n01\t20\n", "No header row names the column participant_id. It is not used."),
    ],
)
def test_the_list_of_participants_can_only_warn(data, typed, told):
    data.bold()
    data.text("participants.tsv", typed)
    plan = data.plan()
    assert "".join(problem.cause for problem in plan.problems) == told
    assert plan.participants and not any(problem.fatal for problem in plan.problems)
    assert not data.plan(participants=("01",)).problems


def test_results_that_went_through_a_spreadsheet(data):
    (row,) = read_results(data.text("r.tsv", "Analysis;Measure;Value;N\nglm;mean;-1,25;1200\n"))
    assert (row.analysis, row.value, row.n) == ("glm", -1.25, 1200)
    with pytest.raises(StereoError, match="Line 2, column n"):
        read_results(data.text("r.tsv", "analysis;measure;value;n\nglm;mean;-1,25;1.200\n"))


def test_a_filters_run_may_have_a_decimal_point(data):
    filters = read_filters(data.text("f.json", '{"bold": {"run": [1.0, 2]}}'))
    assert filters.queries == {"bold": {"run": ("1", "2")}}


def test_half_a_character_is_refused_and_a_whole_one_read(data):
    assert read_json(data.text("a.json", r'{"a": "\ud83d\ude00"}')) == {"a": "\U0001f600"}
    with pytest.raises(StereoError, match="half of a character"):
        read_json(data.text("a.json", r'{"a": "\ud83d"}'))


def test_a_plugin_files_numbers_may_be_quoted(data):
    path = data.text("p.yml", 'plugin:\xa0Linear\r\nplugin_args: {n_procs: "4", memory_gb: "7.5"}')
    assert read_plugin_file(path) == ("Linear", {"n_procs": 4, "memory_gb": 7.5})


@pytest.mark.parametrize(
    ("typed", "named"),
    [
        ("plugin: Linear\nplugin_args:\n\tn_procs: 2", "line 3"),
        ("plugin: Linear\nplugin_args: {n_procs: -1}", "n_procs is -1"),
        ("plugin: Linear\nplugin_args: {memory_gb: 8 GB}", "memory_gb is '8 GB'"),
        ("plugin: !!python/object/apply:builtins.str [Linear]", "not valid YAML"),
        ("plugin_args: {}", "key plugin"),
    ],
)
def test_a_plugin_files_faults_are_named(data, typed, named):
    with pytest.raises(StereoError, match=named):
        read_plugin_file(data.text("p.yml", typed))
