#include "provider/plugin.h"

#include <string.h>

#include "provider/compile.h"
#include "provider/options.h"
#include "provider/plans.h"
#include "provider/report.h"
#include "provider/run.h"

/* ---- One session's provider ---- */

static const char *provider_name(const OrtEp *base) {
    (void)base;
    return DK_PROVIDER_NAME;
}

static OrtStatus *get_capability(OrtEp *base, const OrtGraph *graph,
                                 OrtEpGraphSupportInfo *claims) {
    dk_provider_claim((dk_provider *)base, graph, claims);
    return NULL;
}

static OrtStatus *compile(OrtEp *base, const OrtGraph **graphs, const OrtNode **fused, size_t count,
                          OrtNodeComputeInfo **made, OrtNode **cached) {
    (void)cached;
    dk_status status = DK_OK;
    for (size_t i = 0; status == DK_OK && i < count; i++)
        status = dk_provider_compile((dk_provider *)base, graphs[i], fused[i], &made[i]);
    return dk_to_ort(status);
}

/* They go with the provider. */
static void release_nodes(OrtEp *base, OrtNodeComputeInfo **nodes, size_t count) {
    (void)base, (void)nodes, (void)count;
}

static OrtStatus *on_run_start(OrtEp *base, const OrtRunOptions *options) {
    (void)options;
    return dk_to_ort(dk_provider_begin_run((dk_provider *)base));
}

static OrtStatus *on_run_end(OrtEp *base, const OrtRunOptions *options, bool wait) {
    (void)options, (void)wait;
    return dk_to_ort(dk_provider_end_run((dk_provider *)base));
}

static OrtStatus *set_dynamic_options(OrtEp *base, const char *const *keys,
                                      const char *const *values, size_t count) {
    dk_status status = DK_OK;
    for (size_t i = 0; status == DK_OK && i < count; i++)
        if (strcmp(keys[i], "darknight.report") == 0)
            status = dk_provider_save_report((dk_provider *)base, values[i]);
    return dk_to_ort(status);
}

static void log_notice(void *user, const char *line) {
    const dk_provider *provider = user;
    if (provider->logger)
        dk_ort->ReleaseStatus(dk_ort->Logger_LogMessage(provider->logger, ORT_LOGGING_LEVEL_WARNING,
                                                        line, "darknight", 0, "notice"));
}

static dk_status set_up(dk_provider *provider, const OrtSessionOptions *given) {
    provider->claims = json_object();
    provider->kept = json_object();
    provider->initializers = json_object();
    provider->gains = json_object();
    if (!provider->claims || !provider->kept || !provider->initializers || !provider->gains)
        return dk_fail_memory();
    DK_TRY(dk_options_new(&provider->resources.options));
    dk_options_on_notice(provider->resources.options, log_notice, provider);
    DK_TRY(dk_read_provider_options(given, provider->resources.options));
    provider->matrices.options = provider->resources.options;
    return dk_resources_init(&provider->resources);
}

static OrtStatus *create_provider(OrtEpFactory *factory, const OrtHardwareDevice *const *devices,
                                  const OrtKeyValuePairs *const *metadata, size_t device_count,
                                  const OrtSessionOptions *options, const OrtLogger *logger,
                                  OrtEp **made) {
    (void)factory, (void)devices, (void)metadata, (void)device_count;
    dk_forbid_core_dumps();
    dk_provider *provider = calloc(1, sizeof *provider);
    if (!provider)
        return dk_to_ort(dk_fail_memory());
    provider->base = (OrtEp){.ort_version_supported = DK_ORT_VERSION,
                             .GetName = provider_name,
                             .GetCapability = get_capability,
                             .Compile = compile,
                             .ReleaseNodeComputeInfos = release_nodes,
                             .SetDynamicOptions = set_dynamic_options,
                             .OnRunStart = on_run_start,
                             .OnRunEnd = on_run_end};
    provider->logger = logger;
    provider->owner = dk_this_process();
    pthread_mutex_init(&provider->lock, NULL);
    dk_failure_keep(&provider->failure, set_up(provider, options));
    *made = &provider->base;
    return NULL;
}

static void release_provider(OrtEpFactory *factory, OrtEp *base) {
    (void)factory;
    dk_provider *provider = (dk_provider *)base;
    /* A forked copy must not stop its parent's workers. */
    if (!provider || dk_is_forked_copy(provider->owner))
        return;
    provider->logger = NULL; /* it may be gone */
    /* A layer may have been made from another partition's model. */
    for (dk_fused_node *node = provider->nodes; node; node = node->next)
        dk_plans_drop(&node->partition, &provider->resources);
    while (provider->nodes) {
        dk_fused_node *node = provider->nodes;
        provider->nodes = node->next;
        dk_model_close(node->partition.model);
        free(node);
    }
    dk_matrix_store_release(&provider->matrices);
    dk_resources_release(&provider->resources);
    json_decref(provider->claims);
    json_decref(provider->kept);
    json_decref(provider->initializers);
    json_decref(provider->gains);
    pthread_mutex_destroy(&provider->lock);
    free(provider);
}

/* ---- The factory ---- */

static const char *factory_name(const OrtEpFactory *factory) {
    (void)factory;
    return DK_PROVIDER_NAME;
}

static const char *vendor(const OrtEpFactory *factory) {
    (void)factory;
    return "darknight";
}

static uint32_t vendor_id(const OrtEpFactory *factory) {
    (void)factory;
    return 0;
}

static const char *version(const OrtEpFactory *factory) {
    (void)factory;
    return DK_VERSION;
}

/* Tensors stay in the trusted process, so to ONNX Runtime we are a way to use its CPU. */
static OrtStatus *find_devices(OrtEpFactory *factory, const OrtHardwareDevice *const *devices,
                               size_t count, OrtEpDevice **found, size_t room,
                               size_t *found_count) {
    *found_count = 0;
    for (size_t i = 0; room && i < count; i++)
        if (dk_ort->HardwareDevice_Type(devices[i]) == OrtHardwareDeviceType_CPU) {
            *found_count = 1;
            return dk_ort->GetEpApi()->CreateEpDevice(factory, devices[i], NULL, NULL, found);
        }
    return NULL;
}

static OrtStatus *no_allocator(OrtEpFactory *factory, const OrtMemoryInfo *memory,
                               const OrtKeyValuePairs *options, OrtAllocator **allocator) {
    (void)factory, (void)memory, (void)options;
    *allocator = NULL;
    return NULL;
}

static void release_allocator(OrtEpFactory *factory, OrtAllocator *allocator) {
    (void)factory, (void)allocator;
}

static OrtStatus *no_transfer(OrtEpFactory *factory, OrtDataTransferImpl **transfer) {
    (void)factory;
    *transfer = NULL;
    return NULL;
}

static bool has_streams(const OrtEpFactory *factory) {
    (void)factory;
    return false;
}

OrtEpFactory *dk_provider_factory(void) {
    static OrtEpFactory factory = {.ort_version_supported = DK_ORT_VERSION,
                                   .GetName = factory_name,
                                   .GetVendor = vendor,
                                   .GetVendorId = vendor_id,
                                   .GetVersion = version,
                                   .GetSupportedDevices = find_devices,
                                   .CreateEp = create_provider,
                                   .ReleaseEp = release_provider,
                                   .CreateAllocator = no_allocator,
                                   .ReleaseAllocator = release_allocator,
                                   .CreateDataTransfer = no_transfer,
                                   .IsStreamAware = has_streams};
    return &factory;
}
