/* ONNX Runtime's two calls for each graph: which nodes we take, and making them ready. */
#ifndef DK_PROVIDER_COMPILE_H
#define DK_PROVIDER_COMPILE_H

#include "provider/provider.h"

/* A failure is kept for dk_provider_compile. */
void dk_provider_claim(dk_provider *provider, const OrtGraph *graph, OrtEpGraphSupportInfo *claims);

/* `made` belongs to the provider. */
DK_MUST_USE dk_status dk_provider_compile(dk_provider *provider, const OrtGraph *graph,
                                          const OrtNode *fused, OrtNodeComputeInfo **made);

#endif
