# A thin front to CMake and the scripts; docs/development.md describes the targets.
BUILD := build
JOBS := $(shell nproc)
PREFIX ?= /usr/local
VENV := .venv/bin
CURRENT := .venv-current/bin
MODELS := resnet18 resnet50
EVALUATED_MODELS := vgg16 resnet152 resnet50 vit distilbert mobilenet_v1 mobilenet_v2
# Every build folder, and pip, looks for ONNX Runtime's headers here.
ORT_HEADERS := build/onnxruntime/onnxruntime_c_api.h
CONDA_ONEDNN := $(if $(filter x86_64,$(shell uname -m)),$(abspath build/onednn))
# Each compiler, and each release of a library's types, has false alarms of its own. So warnings and
# mypy's findings fail the tests only on CI's system.
WERROR := $(if $(shell grep -sx VERSION_CODENAME=bookworm /etc/os-release),ON,OFF)
# Line numbers are enough for a test's report, and compile faster.
TESTED := -DDK_WERROR=$(WERROR) -DDK_TESTS=ON -DCMAKE_C_FLAGS_RELWITHDEBINFO="-O2 -g1 -DNDEBUG"
SYSTEMS := $(BUILD)/systems
SYSTEM := trixie
GOALS := demo test
FUZZ_SECONDS := 600
C_FILES = $(shell find bench examples include src tests -name '*.[ch]')
UNBUILT_FILES = $(if $(shell command -v nvcc),,src/worker/cuda/% tests/worker/cuda/%)

# $(call build,FOLDER,CMAKE OPTIONS)
build = cmake -S . -B $1 -G Ninja --log-level=WARNING $2 && cmake --build $1 --parallel $(JOBS)
unit_tests = ctest --test-dir $1 --parallel $(JOBS) --output-on-failure --no-tests=error --timeout 600
# $(call in_system,FOLDER,RELEASE) COMMAND
in_system = scripts/in-system.sh $(SYSTEMS)/$1 $2
# Other versions disagree with 14. make-venv.sh installs it where the system has none.
clang_tool = $(or $(shell command -v $1-14),$(VENV)/$1)

.NOTPARALLEL:
.PHONY: generate
unexport PROMPT
.PHONY: all packages test-packages venv demo finetune test lint format sanitized release-check fuzz bench bench-short \
        models clean install uninstall deb wheel install-check provider venv-current test-current \
        wheel-check test-system test-simde test-arm

all:
	$(call build,$(BUILD),$(CMAKE_ARGS))

provider: packages $(ORT_HEADERS) all

$(ORT_HEADERS): | packages
	scripts/fetch-conda.sh onnxruntime $(@D)

install: all
	DESTDIR="$(DESTDIR)" cmake --install $(BUILD) --prefix "$(PREFIX)"
	@if [ -z "$(DESTDIR)" ] && [ "$$(id -u)" = 0 ]; then ldconfig; fi

uninstall: all
	packaging/uninstall.sh $(BUILD) "$(DESTDIR)$(PREFIX)"

deb: $(ORT_HEADERS) all
	packaging/make-deb.sh $(BUILD)

wheel: $(ORT_HEADERS)
	@scripts/install-packages.sh scripts/packages-wheel.txt
	CMAKE_ARGS="$(CMAKE_ARGS)" packaging/make-wheel.sh $(BUILD)

wheel-check: wheel
	$(call in_system,$(SYSTEM)-bare,$(SYSTEM)) true
	cp $(BUILD)/darknight-*.whl $(SYSTEMS)/$(SYSTEM)-bare/tmp
	$(call in_system,$(SYSTEM)-bare,$(SYSTEM)) scripts/check-wheel.sh /tmp/$$(basename $(BUILD)/darknight-*.whl)

install-check: test-packages
	scripts/check-install.sh

packages:
	@scripts/install-packages.sh scripts/packages-build.txt
	@grep -qs '^message FunctionProto' /usr/include/onnx/onnx.proto || scripts/fetch-conda.sh onnx build/onnx

test-packages: packages
	@scripts/install-packages.sh scripts/packages-test.txt

venv: test-packages .venv/installed

.venv/installed: requirements-dev.txt requirements-torch.txt
	scripts/make-venv.sh .venv
	touch $@

# Several gigabytes, so it is installed again only when the list's contents change.
venv-current:
	@cmp -s requirements-current.txt .venv-current/installed || $(MAKE) --always-make .venv-current/installed

.venv-current/installed:
	python3 -m venv .venv-current
	$(CURRENT)/pip install --quiet --disable-pip-version-check -r requirements-current.txt
	for site in .venv-current/lib/python3*/site-packages; do \
		printf '../../../..\n../../../../python\n' >$$site/darknight.pth; done
	cp requirements-current.txt $@

demo: packages all
	$(BUILD)/bin/darknight plan demo/fashion.onnx --workers 1 --offload all
	$(BUILD)/bin/darknight infer demo/fashion.onnx demo/photos --workers 1 --offload all --one-owner --top 1

# Make would expand the prompt, so it reaches the script as it was typed, through the environment.
generate: export DK_PROMPT = $(value PROMPT)
generate: provider venv-current
	@$(CURRENT)/python examples/generate.py $(if $(MODEL),--model "$(MODEL)") -- $${DK_PROMPT:+"$$DK_PROMPT"}

finetune: packages venv-current all
	@scripts/install-packages.sh scripts/packages-finetune.txt
	DARKNIGHT_LIBRARY=$(abspath $(BUILD))/lib/libdarknight.so.0 $(CURRENT)/python examples/finetune.py $(BUILD)

test: lint release-check sanitized
	$(call unit_tests,$(BUILD)/sanitized)
	DK_BIN_DIR=$(BUILD)/sanitized/bin $(VENV)/pytest --numprocesses $(JOBS) --dist worksteal
	DK_BUILD_DIR=$(BUILD)/strict $(VENV)/pytest tests/package
	DK_BUILD_DIR=$(BUILD)/sanitized scripts/with-sanitizers.sh $(VENV)/pytest tests/provider --numprocesses $(JOBS)

test-current: venv-current provider
	DK_BUILD_DIR=$(BUILD) DK_BIN_DIR=$(BUILD)/bin DARKNIGHT_LIBRARY=$(abspath $(BUILD))/lib/libdarknight.so.0 \
		$(CURRENT)/python -m pytest tests/current

test-system:
	$(call in_system,$(SYSTEM),$(SYSTEM)) make $(GOALS) CMAKE_ARGS="$(CMAKE_ARGS)"

test-simde: test-packages
	scripts/fetch-conda.sh simde build/simde-headers
	$(call build,$(BUILD)/simde,-DDK_WERROR=$(WERROR) -DDK_TESTS=ON -DDK_SIMDE=$(abspath build/simde-headers) $(CMAKE_ARGS))
	$(call unit_tests,$(BUILD)/simde) $(CTEST_ARGS)

test-arm:
	$(call in_system,arm,bookworm) scripts/test-arm.sh $(CTEST_ARGS)

# clang-tidy needs the compile commands and generated headers of a build.
lint: venv sanitized
	@$(call clang_tool,clang-format) --dry-run --Werror $(C_FILES)
	$(VENV)/ruff check
	$(VENV)/ruff format --check
	$(if $(filter OFF,$(WERROR)),-)$(VENV)/mypy
	shellcheck .ci/run scripts/*.sh deploy/sgx/*.sh packaging/*.sh packaging/manuals/*.sh
	$(VENV)/python scripts/check_layers.py src
	$(VENV)/python scripts/check_names.py .
	@$(VENV)/python scripts/tidy.py --program $(call clang_tool,clang-tidy) $(BUILD)/sanitized $(filter-out $(UNBUILT_FILES),$(filter %.c,$(C_FILES)))

format: venv
	@$(call clang_tool,clang-format) -i $(C_FILES)
	$(VENV)/ruff check --select I --fix
	$(VENV)/ruff format

sanitized: test-packages $(ORT_HEADERS)
	$(call build,$(BUILD)/sanitized,$(TESTED) -DDK_SANITIZE=ON)

# Optimised kernels are other code than sanitized ones, so the unit tests run on both.
release-check: test-packages $(ORT_HEADERS)
	$(if $(CONDA_ONEDNN),scripts/fetch-conda.sh onednn $(CONDA_ONEDNN))
	$(call build,$(BUILD)/strict,$(TESTED) -DDK_OTHER_ONEDNN=$(CONDA_ONEDNN))
	$(call unit_tests,$(BUILD)/strict)
	scripts/check-exports.sh $(BUILD)/strict/lib/libdarknight.so include/darknight/darknight.h

fuzz: venv
	@scripts/install-packages.sh scripts/packages-fuzz.txt
	$(call build,$(BUILD)/fuzz,-DCMAKE_C_COMPILER=clang -DDK_WERROR=ON -DDK_FUZZ=ON)
	$(VENV)/python tests/fuzz/seeds.py $(BUILD)/fuzz/corpus
	scripts/fuzz.sh $(BUILD)/fuzz $(FUZZ_SECONDS) $(FUZZ_TARGETS)

bench-short: BENCH_FORM := --short
bench-short: bench

bench: venv venv-current provider $(patsubst %,models/%.onnx,$(or $(BENCH_MODELS),$(EVALUATED_MODELS)))
ifdef BENCH_MODELS
	DK_BIN_DIR=$(BUILD)/bin $(VENV)/python bench/relief.py $(BENCH_MODELS:%=models/%.onnx) -- $(BENCH_FLAGS)
else
	cmake --build $(BUILD) --target bench-worker
	DK_BIN_DIR=$(BUILD)/bin DARKNIGHT_LIBRARY=$(abspath $(BUILD))/lib/libdarknight.so.0 PYTHONPATH=python \
		$(VENV)/python -m bench.evaluation $(BENCH_FORM) $(PARTS) \
		$(if $(PHOTOS),--photos "$(PHOTOS)") $(if $(LABELS),--labels "$(LABELS)")
endif

models: $(MODELS:%=models/%.onnx)

models/%.onnx: | venv
	$(VENV)/python tools/export_models.py $*

clean:
	rm -rf $(BUILD)

include deploy/sgx/sgx.mk
