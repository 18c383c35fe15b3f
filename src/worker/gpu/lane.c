#include "worker/gpu/lane.h"

#include "base/memory.h"

dk_status dk_gpu_check(dk_gpu_problem problem) {
    return problem ? dk_fail(DK_ERR_SYSTEM, "%s", problem) : DK_OK;
}

dk_status dk_gpu_lane_open(const dk_gpu_api *api, dk_gpu *gpu, dk_gpu_lane *lane) {
    *lane = (dk_gpu_lane){.api = api, .gpu = gpu};
    return dk_gpu_check(api->new_stream(gpu, &lane->stream));
}

void dk_gpu_lane_close(dk_gpu_lane *lane) {
    if (!lane->stream)
        return;
    for (int side = 0; side < DK_GPU_SIDES; side++) {
        lane->api->release(lane->gpu, &lane->source[side]);
        lane->api->release(lane->gpu, &lane->packed[side]);
    }
    lane->api->release(lane->gpu, &lane->sums);
    lane->api->release(lane->gpu, &lane->results);
    lane->api->free_stream(lane->stream);
}

dk_status dk_gpu_reserve(const dk_gpu_lane *lane, dk_gpu_buffer *buffer, size_t elements,
                         bool pinned_twin) {
    const size_t bytes = DK_MAX(DK_MAX(elements, 1) * DK_GPU_ELEMENT_BYTES, buffer->bytes);
    pinned_twin |= buffer->host != NULL;
    if (bytes == buffer->bytes && pinned_twin == (buffer->host != NULL))
        return DK_OK;
    lane->api->release(lane->gpu, buffer);
    *buffer = (dk_gpu_buffer){0};
    const dk_status status =
        dk_gpu_check(lane->api->allocate(lane->gpu, bytes, pinned_twin, buffer));
    if (status == DK_OK) {
        buffer->bytes = bytes;
        return DK_OK;
    }
    lane->api->release(lane->gpu, buffer);
    *buffer = (dk_gpu_buffer){0};
    return dk_fail_in(status, "the device has no room for %zu more bytes; run fewer workers on it",
                      bytes);
}

dk_status dk_gpu_lane_finish(const dk_gpu_lane *lane, dk_status status) {
    const dk_gpu_problem problem = lane->api->wait(lane->stream);
    return status == DK_OK ? dk_gpu_check(problem) : status;
}
