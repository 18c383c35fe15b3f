/* The tables of functions that ONNX Runtime calls. */
#ifndef DK_PROVIDER_PLUGIN_H
#define DK_PROVIDER_PLUGIN_H

#include "provider/ort.h"

/* It lives as long as the library. */
OrtEpFactory *dk_provider_factory(void);

#endif
