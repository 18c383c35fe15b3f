"""The binding's copy of darknight.h, against what the compiler makes of the header."""

import ctypes
import re

import pytest
from installation import python, run

import darknight
from darknight import _arrays, _library, errors

STRUCTURES = {
    "dk_shape": _library.Shape,
    "dk_expected_server": _library.ExpectedServer,
    "dk_port": _library.Port,
    "dk_named_tensor": _library.NamedTensor,
    "dk_field": _library.Field,
    "dk_examples": _library.Examples,
    "dk_step_record": _library.StepRecord,
}


def test_layouts_and_numbers_match_the_header(prefix):
    facts = [f"DK_TYPE_{name.upper()} == {number}" for number, name in _arrays.DTYPES.items()]
    for number, error in errors.BY_STATUS.items():
        name = error.__name__.removesuffix("Error").upper().replace("RESOURCE", "SYSTEM")
        facts.append(f"DK_ERR_{name} == {number}")
    for name, structure in STRUCTURES.items():
        facts.append(f"sizeof({name}) == {ctypes.sizeof(structure)}")
        for field, _ in structure._fields_:
            facts.append(f"offsetof({name}, {field}) == {getattr(structure, field).offset}")
    source = "#include <darknight/darknight.h>\n"
    source += "".join(f'_Static_assert({fact}, "{fact}");\n' for fact in facts)
    run("cc", "-fsyntax-only", "-I", prefix / "include", "-xc", "-", input=source)


def test_prototypes_take_as_many_arguments_as_the_header_says(prefix):
    header = (prefix / "include/darknight/darknight.h").read_text()
    declared = dict(re.findall(r"^DK_API [^(]*\bdk_(\w+)\(([^)]*)\)", header, re.M))
    for name in _library._PROTOTYPES:
        count = 0 if declared[name] == "void" else declared[name].count(",") + 1
        assert len(_library.function(name).argtypes) == count, name


def test_the_attesting_client_is_a_member_and_a_program_that_needs_no_library():
    assert issubclass(darknight.attest.AttestationError, Exception)
    absent = {"DARKNIGHT_LIBRARY": "/absent.so"}
    assert not python("-m", "darknight.attest", "--help", env=absent).stderr


def test_version(prefix):
    assert run(prefix / "bin/darknight", "--version").stdout.split()[1] == darknight.__version__
    with pytest.raises(AttributeError):
        _ = darknight.absent


def test_a_missing_library_is_explained():
    code = (
        "import darknight\ntry: darknight.plan('m')\nexcept darknight.ResourceError as e: print(e)"
    )
    assert "docs/install.md" in python("-c", code, env={"DARKNIGHT_LIBRARY": "/absent.so"}).stdout
