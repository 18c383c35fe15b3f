#include "base/libraries.h"

#include <string.h>

#include "base/module.h"

dk_status dk_libraries_load(const char *module, const char *names, void **table) {
    /* Unlike a GPU's module, these are always built, so a missing one is no mistake of usage. */
    if (dk_module_load(module, "docs/install.md", "dk_libraries", DK_LIBRARIES_VERSION, table) !=
        DK_OK)
        return DK_ERR_SYSTEM;
    if (strcmp(((const dk_libraries_header *)*table)->names, names) != 0)
        return dk_fail(DK_ERR_SYSTEM,
                       "the %s module is from another version of darknight; install again", module);
    return DK_OK;
}
