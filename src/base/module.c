#include "base/module.h"

#include <dlfcn.h>
#include <limits.h>
#include <string.h>
#include <unistd.h>

#include "base/text.h"

/* The same from bin/ in the build tree and after an install. No search path has a say. */
#define MODULE_FOLDER "../lib/darknight"

dk_status dk_module_load(const char *name, const char *manual, const char *symbol, int version,
                         void **table) {
    char path[PATH_MAX] = "";
    char *slash = readlink("/proc/self/exe", path, sizeof path - 1) > 0 ? strrchr(path, '/') : NULL;
    if (!slash)
        return dk_fail_errno(DK_ERR_SYSTEM, "cannot find this program's folder in /proc/self/exe");
    *slash = '\0';
    dk_text_append(path, sizeof path, "/" MODULE_FOLDER "/%s.so", name);
    if (access(path, F_OK) != 0)
        return dk_fail(DK_ERR_USAGE,
                       "this darknight was built without %s (there is no %s); install "
                       "the packages "
                       "that %s lists and build again",
                       name, path, manual);
    /* Never closed: its libraries leave threads and exit handlers behind. */
    void *module = dlopen(path, RTLD_NOW | RTLD_LOCAL);
    if (!module)
        return dk_fail(DK_ERR_USAGE, "cannot load the %s module; install the library it needs: %s",
                       name, dlerror());
    *table = dlsym(module, symbol);
    if (!*table || *(const int *)*table != version)
        return dk_fail(DK_ERR_SYSTEM, "%s is from another version of darknight; install again",
                       path);
    return DK_OK;
}
