#include "base/module.h"
#include "worker/gpu/driver.h"

dk_status dk_gpu_load_module(const char *name, const dk_gpu_api **api) {
    void *table = NULL;
    DK_TRY(dk_module_load(name, "docs/workers.md", DK_GPU_API_SYMBOL, DK_GPU_API_VERSION, &table));
    *api = table;
    return DK_OK;
}

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/lsan_interface.h>

/* PoCL and its compiler keep memory to the end. Stacks may not show that a string is theirs. */
DK_API const char *__lsan_default_suppressions(void) {
    return "leak:libpocl\nleak:libLLVM\nleak:libclang-cpp\nleak:basic_string*::_M_assign\n";
}
#endif
