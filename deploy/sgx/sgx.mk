# `make sgx` builds and signs an enclave, and prints its measurement; docs/enclave.md has an example.
# `make gramine-direct` builds the same for any CPU, with no protection, to rehearse it.
#
#   COMMAND          the arguments of infer, train or serve, split at spaces
#   MODEL            one ONNX file, seen as /model.onnx
#   WORKER_KEYS      a folder of the workers' public keys, seen as /workers
#   CONFIG           a folder, seen as /config
#   LINK_DIR         the host's folder for --link-dir
#   ENCLAVE_SIZE     a power of two, with room for the whole model
#   ENCLAVE_THREADS  serve takes one for each connection
#
# The model and both folders are measured, but not secret.
ENCLAVE_SIZE := 2G
ENCLAVE_THREADS := 160
ENCLAVE_DIR = $(BUILD)/$@

# $(call need_gramine,PROGRAM)
need_gramine = command -v $1 >/dev/null || { echo "make $@ needs $1 of Gramine 1.9; see" \
    "https://gramine.readthedocs.io/en/stable/installation.html" >&2; exit 1; }

# $(call stage_enclave,MORE ARGUMENTS OF gramine-manifest)
define stage_enclave
$(if $(COMMAND),,$(error give the enclave's command line as COMMAND; see docs/enclave.md))
deploy/sgx/stage.sh '$(ENCLAVE_DIR)' '$(BUILD)/bin/darknight' '$(MODEL)' '$(WORKER_KEYS)' '$(CONFIG)' \
    '$(firstword $(COMMAND))'
cd '$(ENCLAVE_DIR)' && gramine-manifest "-Dcommand=$$COMMAND" -Denclave_size=$(ENCLAVE_SIZE) \
    -Dmax_threads=$(ENCLAVE_THREADS) '-Dlink_dir=$(LINK_DIR)' $1 \
    '$(CURDIR)/deploy/sgx/darknight.manifest.template' darknight.manifest
endef

.PHONY: sgx gramine-direct test-gramine
sgx: all
	@$(call need_gramine,gramine-sgx-sign)
	$(call stage_enclave)
	cd '$(ENCLAVE_DIR)' && gramine-sgx-sign --manifest darknight.manifest --output darknight.manifest.sgx
	gramine-sgx-sigstruct-view '$(ENCLAVE_DIR)/darknight.sig'

gramine-direct: all
	@$(call need_gramine,gramine-direct)
	$(call stage_enclave,-Ddirect=1)

test-gramine: venv all
	@$(call need_gramine,gramine-direct)
	DK_BIN_DIR=$(BUILD)/bin $(VENV)/pytest tests/e2e/under_gramine.py
