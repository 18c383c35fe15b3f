/* ONNX Runtime's provider options, as ours. */
#ifndef DK_PROVIDER_OPTIONS_H
#define DK_PROVIDER_OPTIONS_H

#include "offload/options.h"
#include "provider/ort.h"

DK_MUST_USE dk_status dk_read_provider_options(const OrtSessionOptions *given, dk_options *options);

#endif
