"""Every public name is in the reference, is explained there, and has an example that runs."""

import dataclasses
import doctest
import inspect
import os
import pkgutil
import re

import pytest

import qotac_phy
from tests.support import ROOT

PAGES = "".join(page.read_text("utf-8") for page in sorted(ROOT.glob("docs/reference/*.md")))
# As in docs/hooks/reference.py: a heading, one paragraph, and the path of the object.
ENTRIES = dict(re.findall(r"^## `(\w+)`\n\n(?:.+\n)+\n::: (\S+)$", PAGES, re.MULTILINE))
# Only the package itself or Flower calls these methods, and the reference leaves them out.
NOT_PUBLIC = {
    "Scheme": "data_shape transmit_grid receive_grid",
    "OverTheAir": "summary configure_train aggregate_train configure_evaluate aggregate_evaluate",
}
# Users get these objects from the package, and never call the classes.
NOT_CALLED = {"Burst", "Received", "Results", *(set(ENTRIES) - {*qotac_phy.__all__, "OverTheAir"})}
# These examples run a whole experiment, or start emulated radios.
SLOW = {"reproduce", "emulated_bench", "run_bench", "join", "doctor", "open_device"}
SLOW |= {"BenchRun", "DeviceState", "Link"}


def resolve(name):
    if name == "OverTheAir":
        os.environ["FLWR_TELEMETRY_ENABLED"] = "0"
        pytest.importorskip("flwr")
    return pkgutil.resolve_name(ENTRIES[name])


def members(item):
    """The public methods and properties that a class defines itself."""
    return {
        name: getattr(item, name)
        for name, member in (vars(item) if inspect.isclass(item) else {}).items()
        if not name.startswith("_") and name not in NOT_PUBLIC.get(item.__name__, "").split()
        if inspect.isroutine(member) or isinstance(member, property)
    }


def own_text(item):
    return inspect.cleandoc(item.__doc__ or "")


def listed(item, heading):
    """The names that are explained under a heading, also by a public base class."""
    owners = (
        [x for x in inspect.getmro(item) if x.__name__ in ENTRIES]
        if inspect.isclass(item)
        else [item]
    )
    text = "\n\n".join(map(own_text, owners)) + "\n"
    sections = "".join(re.findall(rf"^{heading}:\n((?:    .*\n)+)", text, re.MULTILINE))
    return {
        name
        for names in re.findall(r"^    (\w+(?:, \w+)*): \S", sections, re.MULTILINE)
        for name in names.split(", ")
    }


def parameters(item):
    return {name for name in inspect.signature(item).parameters if name != "self"}


def attributes(cls):
    """The public fields of a class, and the attributes that its methods set."""
    if dataclasses.is_dataclass(cls):
        names = {field.name for field in dataclasses.fields(cls)}
    else:
        assigned = re.findall(
            r"^ +((?:self\.\w+(?:, )?)+)(?::.*)? = ", inspect.getsource(cls), re.MULTILINE
        )
        names = {*inspect.get_annotations(cls), *re.findall(r"self\.(\w+)", " ".join(assigned))}
    return {name for name in names if not name.startswith("_")}


def example_code(item):
    examples = doctest.DocTestParser().get_examples(own_text(item))
    assert not any(example.options.get(doctest.SKIP) for example in examples)
    return "".join(example.source for example in examples)


def test_the_reference_has_every_public_name():
    assert len(ENTRIES) == PAGES.count("\n::: ")
    assert {name: ENTRIES.get(name) for name in qotac_phy.__all__} == {
        name: f"qotac_phy.{name}" for name in qotac_phy.__all__
    }


@pytest.mark.parametrize("name", ENTRIES)
def test_the_classes_that_it_returns_are_in_the_reference(name):
    item = resolve(name)
    annotations = [
        annotation
        for x in (item, *members(item).values())
        for key, annotation in inspect.get_annotations(getattr(x, "fget", x)).items()
        if key == "return" or (x is item and name in NOT_CALLED and not key.startswith("_"))
    ]
    returned = set(re.findall(r"qotac_phy[\w.]*\.(\w+)", str(annotations)))
    assert returned <= {
        *ENTRIES,
        "State",
        "ErrorTotals",
    }  # The first is text, the second is private.


@pytest.mark.parametrize("name", ENTRIES)
def test_parameters_attributes_and_results_are_explained(name):
    item = resolve(name)
    if inspect.isclass(item):
        called = name not in NOT_CALLED and not issubclass(item, Exception)
        given = parameters(item) if called else set()
        assert listed(item, "Parameters") == given
        assert attributes(item) - given <= listed(item, "Attributes") <= attributes(item)
    for label, part in ({name: item} | members(item)).items():
        assert own_text(part), label
        if inspect.isroutine(part):
            assert listed(part, "Parameters") == parameters(part), label
            if inspect.signature(part).return_annotation is not None:
                assert re.search(r"^(Returns|Yields):$", own_text(part), re.MULTILINE), label


@pytest.mark.parametrize("name", ENTRIES)
def test_there_is_an_example(name):
    """A method or a property has its own example, or the example of its class shows it."""
    item = resolve(name)
    code = example_code(item)
    assert code and "\nExample:\n" in own_text(item)
    for label, member in members(item).items():
        assert example_code(member) or re.search(rf"(\.|def ){label}\b", code), label


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in ENTRIES]
)
def test_the_examples_run(name, request, tmp_path, monkeypatch):
    """Each one runs in an empty folder, which it leaves empty, and must import what it uses."""
    item = resolve(name)
    monkeypatch.chdir(tmp_path)
    for label, part in ({name: item} | members(item)).items():
        code = example_code(part)
        if "emulated_bench" in code:
            request.getfixturevalue("soapy_driver" if '"soapy"' in code else "pluto_driver")
        test = doctest.DocTestParser().get_doctest(own_text(part), {}, label, None, 0)
        report = []
        doctest.DocTestRunner(verbose=False).run(test, out=report.append)
        assert not report, "".join(report)
    assert not os.listdir()
