# `make sgx` builds and signs an enclave in $(BUILD)/sgx; docs/enclave.md describes the variables.
ENCLAVE_SIZE := 2G
ENCLAVE_THREADS := 160

.PHONY: sgx
sgx: all
	$(if $(COMMAND),,$(error give the enclave's command line as COMMAND; see docs/enclave.md))
	@command -v gramine-sgx-sign >/dev/null || { echo "make sgx needs Gramine 1.9" >&2; exit 1; }
	deploy/sgx/stage.sh $(BUILD)/sgx $(BUILD)/bin/darknight '$(MODEL)' '$(WORKER_KEYS)' '$(CONFIG)' \
	    '$(firstword $(COMMAND))'
	cd $(BUILD)/sgx && gramine-manifest "-Dcommand=$$COMMAND" -Denclave_size=$(ENCLAVE_SIZE) \
	    -Dmax_threads=$(ENCLAVE_THREADS) '-Dlink_dir=$(LINK_DIR)' \
	    '$(CURDIR)/deploy/sgx/darknight.manifest.template' \
	    darknight.manifest
	cd $(BUILD)/sgx && gramine-sgx-sign --manifest darknight.manifest --output darknight.manifest.sgx
	gramine-sgx-sigstruct-view $(BUILD)/sgx/darknight.sig
