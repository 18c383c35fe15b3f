/* The devices by name. A new one fills in the table of gpu/api.h in a module like opencl/, and so
 * shares the tiling and the pipeline. Name it here and in tests/worker/test_backends.c: all devices
 * must give the same bits mod P. */
#include <string.h>

#include "base/memory.h"
#include "base/text.h"
#include "worker/gpu/driver.h"

#define MAX_INDEX 255

static const struct {
    const char *name;
    const dk_backend *backend;
} kinds[] = {{"cpu", &dk_cpu_backend}, {"opencl", &dk_gpu_backend}, {"cuda", &dk_gpu_backend}};

dk_status dk_backend_find(const char *device, const dk_backend **backend, dk_device_id *id) {
    const size_t length = strcspn(device, ":");
    for (size_t i = 0; i < DK_COUNT(kinds); i++) {
        if (strlen(kinds[i].name) != length || strncmp(device, kinds[i].name, length) != 0)
            continue;
        int64_t number = 0;
        if (device[length] && dk_parse_integer(device + length + 1, 0, MAX_INDEX, &number) != DK_OK)
            return dk_fail_in(DK_ERR_USAGE, "the number in device '%s'", device);
        *backend = kinds[i].backend;
        *id = (dk_device_id){kinds[i].name, (int)number};
        return DK_OK;
    }
    return dk_fail(DK_ERR_USAGE, "unknown device '%s'; use cpu, opencl[:N] or cuda[:N]", device);
}
