/* The two functions that the library exports. ONNX Runtime fixes their names. */
#include "provider/plugin.h"

DK_API OrtStatus *CreateEpFactories(const char *name, const OrtApiBase *base,
                                    const OrtLogger *logger, OrtEpFactory **factories, size_t room,
                                    size_t *count);
DK_API OrtStatus *ReleaseEpFactory(OrtEpFactory *factory);

OrtStatus *CreateEpFactories(const char *name, const OrtApiBase *base, const OrtLogger *logger,
                             OrtEpFactory **factories, size_t room, size_t *count) {
    (void)name, (void)logger;
    const OrtApi *api = base->GetApi(DK_ORT_VERSION);
    if (!api || room == 0)
        return base->GetApi(1)->CreateStatus(ORT_FAIL,
                                             "darknight needs ONNX Runtime 1.23 or later");
    dk_ort = api;
    factories[0] = dk_provider_factory();
    *count = 1;
    return NULL;
}

OrtStatus *ReleaseEpFactory(OrtEpFactory *factory) {
    (void)factory;
    return NULL;
}
