"""The installed programs, library, package files, man pages and completion."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from installation import DEMO, ROOT, demo_logits, images, python, run

EXAMPLES = ROOT / "examples"


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """A folder with x.npy and x.f32, and the classes that ONNX Runtime gives them."""
    folder, x = tmp_path_factory.mktemp("samples"), images(8)
    np.save(folder / "x.npy", x)
    x.tofile(folder / "x.f32")
    classes = [str(number) for number in demo_logits(x).argmax(axis=1)]
    assert len(set(classes)) > 1
    return folder, classes


@pytest.fixture(scope="module")
def helps(prefix):
    """The words that call each command, and the flags in its help."""
    overview = run(prefix / "bin/darknight", "--help").stdout
    calls = [("darknight", name) for name in re.findall(r"^  ([a-z]+) ", overview, re.M)]
    assert ("darknight", "infer") in calls
    texts = {
        call: run(prefix / "bin" / call[0], *call[1:], "--help").stdout
        for call in [*calls, ("darknight-worker",)]
    }
    return {call: set(re.findall(r"^  (-[a-z-]+)(?: |$)", t, re.M)) for call, t in texts.items()}


def assert_classifies(program, samples, **options):
    folder, classes = samples
    with open(folder / "x.f32") as given:
        result = run(program, DEMO, stdin=given, **options)
    assert result.stdout.split() == classes
    assert "worker" in result.stderr


def test_c_example_with_pkg_config(prefix, samples, tmp_path):
    search = {"PKG_CONFIG_PATH": prefix / "lib/pkgconfig"}
    flags = run("pkg-config", "--cflags", "--libs", "darknight", env=search).stdout.split()
    run(
        "cc", "-std=c99", "-pedantic", "-Werror", EXAMPLES / "infer.c", *flags, "-o", tmp_path / "a"
    )
    assert_classifies(tmp_path / "a", samples, env={"LD_LIBRARY_PATH": prefix / "lib"})


def test_c_example_with_find_package(prefix, samples, tmp_path):
    source = prefix / "share/doc/darknight/examples"
    run("cmake", "-S", source, "-B", tmp_path, "-G", "Ninja", f"-DCMAKE_PREFIX_PATH={prefix}")
    run("cmake", "--build", tmp_path)
    assert_classifies(tmp_path / "infer", samples)


def test_python_inference_example(samples):
    folder, classes = samples
    result = python(EXAMPLES / "infer.py", DEMO, folder / "x.npy")
    assert result.stdout.split() == classes
    assert "100% was offloaded" in result.stderr


def test_provider_example(samples):
    folder, classes = samples
    result = python(EXAMPLES / "provider.py", DEMO, folder / "x.npy")
    assert result.stdout.split() == classes
    assert "100% was offloaded" in result.stderr


def test_the_package_says_how_to_get_a_provider_that_was_not_built(tmp_path):
    script = "import darknight as d\ntry: d.register()\nexcept d.ResourceError as e: print(e)"
    result = python("-c", script, env={"DARKNIGHT_LIBRARY": tmp_path / "libdarknight.so.0"})
    assert "make provider" in result.stdout


def test_installed_program_finds_its_worker(prefix, samples, tmp_path):
    x, y = samples[0] / "x.npy", tmp_path / "y.npy"
    flags = ("--offload", "all", "-k", 1)
    run(prefix / "bin/darknight", "infer", DEMO, x, "-o", y, *flags, env={"PATH": "/nowhere"})
    assert [str(number) for number in np.load(y).argmax(axis=1)] == samples[1]


def test_a_worker_reads_only_the_libraries_installed_with_it(prefix, samples, tmp_path):
    shutil.copytree(prefix / "bin", tmp_path / "bin")
    lib, worker = tmp_path / "lib", tmp_path / "worker"
    (lib / "folder.so").mkdir(parents=True)
    for name in ("libbundled-0a1b2c3d.so.1.2", "data.npy", "folder.so/data.npy"):
        (lib / name).touch()
    (lib / "link.so").symlink_to(samples[0] / "x.npy")
    worker.write_text(f"""#!/bin/sh
        cat {lib}/libbundled-0a1b2c3d.so.1.2 || exit 1
        for name in data.npy folder.so/data.npy link.so; do
            cat {lib}/$name >/dev/null 2>&1 && exit 1
        done
        exec darknight-worker "$@"
    """)
    worker.chmod(0o755)
    x, y = samples[0] / "x.npy", tmp_path / "y.npy"
    flags = ("--offload", "all", "-k", 1, "--worker-program", worker)
    run(tmp_path / "bin/darknight", "infer", DEMO, x, "-o", y, *flags)
    assert [str(number) for number in np.load(y).argmax(axis=1)] == samples[1]


ALWAYS_LINKED = """linux-vdso ld-linux libc libm libssl libcrypto libgcrypt libgpg-error libjansson
    libprotobuf-c libseccomp libdnnl libgomp libOpenCL libstdc++ libgcc_s libz libzstd""".split()


@pytest.mark.parametrize("part", ["bin/darknight", "lib/libdarknight.so"])
def test_the_trusted_side_links_only_what_every_run_needs(prefix, part):
    """The last six are oneDNN's and OpenSSL's. Any other library belongs in a module."""
    linked = re.findall(
        r"^\s+(?:/\S+/)?(ld-linux|\S+?(?=\.so))", run("ldd", prefix / part).stdout, re.M
    )
    assert "libssl" in linked and not set(linked) - set(ALWAYS_LINKED)


def test_the_library_loads_beside_the_old_openmp_that_pytorch_brings(prefix):
    needs = run("readelf", "--version-info", prefix / "lib/libdarknight.so").stdout
    assert max(map(int, re.findall(r"Name: G?OMP_(\d+)", needs))) <= 4


def test_a_module_is_needed_only_by_its_command(prefix, samples, tmp_path):
    copy = shutil.copytree(prefix, tmp_path / "prefix", symlinks=True)
    modules, program = copy / "lib/darknight", copy / "bin/darknight"
    photo = next((ROOT / "demo/photos").iterdir())
    infer = [program, "infer", DEMO, "--scheme", "trusted"]
    run(*infer, photo)

    def refusal(*command):
        result = subprocess.run(command, capture_output=True, text=True, timeout=60)
        assert result.returncode == 1
        return result.stderr

    shutil.copy(modules / "archives.so", modules / "images.so")
    assert "another version" in refusal(*infer, photo)
    shutil.rmtree(modules)
    run(*infer, samples[0] / "x.npy")
    assert "without images" in refusal(*infer, photo)
    serve = [program, "serve", DEMO, "--scheme", "trusted", "--listen", "127.0.0.1:0"]
    assert "without httpd" in refusal(*serve)


def test_man_pages_render_cleanly_with_every_flag(prefix, helps):
    for call, flags in {**helps, ("darknight",): set()}.items():
        page = prefix / "share/man/man1" / f"{'-'.join(call)}.1"
        result = run("groff", "-man", "-ww", "-Tascii", "-P-cbou", page)
        assert not result.stderr
        assert set(re.findall(r"^ {7}(-[a-z-]+)", result.stdout, re.M)) >= flags, call


BASH = """
for script in "$1"/share/bash-completion/completions/*; do source "$script"; done
read -ra COMP_WORDS <<<"$2"
[[ $2 == *' ' ]] && COMP_WORDS+=('')
COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
handler=$(complete -p "${COMP_WORDS[0]}" | sed 's/.*-F \\([^ ]*\\).*/\\1/')
$handler "${COMP_WORDS[0]}" "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"
printf '%s\\n' "${COMPREPLY[@]}"
"""
FISH = """
for script in $argv[1]/share/fish/vendor_completions.d/*; source $script; end
complete -C $argv[2] | cut -f1
"""
# zsh completes only at a terminal. This one prints the matches that reach compadd.
ZSH = """
zmodload zsh/zpty
zpty shell zsh -f -i
zpty -w shell "fpath=($1/share/zsh/site-functions \\$fpath); autoload compinit; compinit -uD"
zpty -w shell 'compadd() {
    (( ${@[(I)-[OAD]]} )) && { builtin compadd "$@"; return }
    local -a hits; builtin compadd -O hits "$@"
    print -rl -- "" "HIT="${^hits} ""; builtin compadd "$@"
}; finish() { print END$((1 + 1)) }; comppostfuncs=(finish); unsetopt autolist'
zpty -w -n shell "$2"$'\\t'
zpty -r shell seen '*END2*'
zpty -d shell
print -r -- $seen | tr -d '\\r' | sed -n 's/^HIT=//p'
"""
SHELLS = {
    "bash": ("bash", "-c", BASH, "bash"),
    "fish": ("fish", "--no-config", "-c", FISH),
    "zsh": ("zsh", "-fc", ZSH, "zsh"),
}


@pytest.mark.parametrize("shell", SHELLS)
def test_completion(prefix, helps, shell, tmp_path):
    def offers(line):
        home = {"HOME": tmp_path, "PATH": f"{prefix}/bin:/usr/bin:/bin"}
        return set(run(*SHELLS[shell], prefix, line, env=home).stdout.split())

    assert offers("darknight ") >= {call[1] for call in helps if call[1:]}
    assert offers("darknight infer m.onnx --scheme sl") == {"slalom"}
    for call in ("darknight", "train"), ("darknight-worker",):
        assert offers(" ".join(call) + " -") - {"--help"} == helps[call]


def test_uninstall_removes_only_what_was_installed(prefix, build_dir, tmp_path):
    copy = shutil.copytree(prefix, tmp_path / "prefix", symlinks=True)
    (copy / "bin/other").touch()
    run(ROOT / "packaging/uninstall.sh", build_dir, copy)
    assert [path.name for path in copy.rglob("*") if not path.is_dir()] == ["other"]
    assert not list(copy.rglob("darknight*"))
