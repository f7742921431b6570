import pytest
from support.driving import adapter_from

from trimtab.text import InputError

SPLIT = '{ w = { shares = ["a", "b", "c"] } }'
PROMETHEUS = 'prometheus = "http://127.0.0.1:1"'


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ({"apply": '[{ command = ["set", "{{xx}}"] }]'}, "apply.0: the placeholder 'xx' names no knob; did you mean"),
        ({"apply": '[{ command = ["set", "{x}"] }]'}, "no step sets x; write {{x}}"),
        ({"apply": '[{ command = ["set", "{{x.a}}"] }]'}, "x is one number"),
        ({"apply": '[{ command = "set {{x}}" }]'}, "must be a list"),
        ({"apply": "[{ command = [] }]"}, "give a program"),
        ({"apply": '[{ command = ["{{x}}"], file = "f" }]'}, "exactly one of command, file, url"),
        ({"apply": '[{ command = ["{{x}}"], body = "" }]'}, "body cannot go with command"),
        ({"apply": '[{ comand = ["{{x}}"] }]'}, 'did you mean "command"'),
        ({"apply": '[{ file = "f" }]'}, "needs either template or template_file"),
        ({"apply": '[{ file = "f", template_file = "f" }]'}, "would be overwritten"),
        ({"apply": '[{ file = "f", template_file = "t" }]'}, "cannot read"),
        ({"apply": '[{ file = "f", template = "{{x}}" }, { file = "f", template = "" }]'}, "the same file"),
        ({"apply": '[{ url = "http://me:hunter2@host:port/{{x}}" }]'}, "http://HOST:PORT"),
        ({"apply": '[{ url = "file:///{{x}}" }]'}, "http://HOST:PORT"),
        ({"apply": '[{ url = "http://h/{{x}}", headers = { a = "hunter2\\n" } }]'}, "one line"),
        ({"apply": '[{ url = "http://h/{{x}}", token_env = "A", token_file = "b" }]'}, "not both"),
        ({"knobs": SPLIT, "apply": '[{ command = ["{{w}}"] }]'}, "must name a part of w"),
        ({"knobs": SPLIT, "apply": '[{ command = ["{{w.a}}"] }]'}, "no step sets w.b"),
        ({"knobs": SPLIT, "apply": '[{ command = ["{{w.a|int}}"] }]'}, "only 'fraction'"),
        ({"knobs": SPLIT, "apply": '[{ command = ["{{w.a}} {{w.b}}"] }]', "weights": "{ total = 3 }"}, "raise it"),
        ({"loss": f"{{ {PROMETHEUS} }}"}, "needs query"),
        ({"loss": f'{{ {PROMETHEUS}, query = "rate(x[$__rate_interval])" }}'}, "Grafana"),
        ({"loss": f'{{ {PROMETHEUS}, query = "x offset 5m" }}'}, "read the past"),
        ({"loss": f'{{ {PROMETHEUS}, query = "sum(x" }}'}, "parentheses"),
        ({"loss": f'{{ {PROMETHEUS}, query = "x{{a=\'b}}" }}'}, "is not PromQL from character 2"),
        ({"loss": f'{{ {PROMETHEUS}, query = "vector(1)" }}'}, "names no metric"),
        ({"traffic": '{ command = ["true"] }'}, "traffic.least: is missing"),
        ({"regime_memory": "true"}, "regime_memory needs a traffic source"),
    ],
)
def test_a_mistake_is_named_and_no_secret_is(tmp_path, loop, keys, advice):
    with pytest.raises(InputError) as error:
        adapter_from(tmp_path, loop(**keys))
    assert advice in str(error.value)
    assert "hunter2" not in str(error.value)


def test_an_edited_template_changes_the_config(tmp_path, loop):
    def config(data):
        (tmp_path / "t").write_bytes(data)
        return adapter_from(tmp_path, loop(apply='[{ file = "f", template_file = "t" }]')).config

    assert config(b"a {{x}}\n") == config("a {{x}}\r\n".encode("utf-16")) != config(b"b {{x}}\n")
    with pytest.raises(InputError, match="line 2 of the template is not UTF-8"):
        config("{{x}}\ncafé".encode("cp1252"))


@pytest.mark.parametrize(
    ("query", "seconds"),
    [("x", 15), ("rate(x[1m30s]) / rate(y[20s])", 90), ("max_over_time(rate(x[1m])[5m:10s])", 360), ("x # [1h]", 15)],
)
def test_the_default_window_covers_settling_and_the_querys_range(tmp_path, loop, query, seconds):
    adapter = adapter_from(tmp_path, loop(settle_seconds=7, loss=f'{{ {PROMETHEUS}, query = "{query}" }}'))
    assert adapter.default_window.seconds == 7 + seconds
