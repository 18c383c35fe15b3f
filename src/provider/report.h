/* The report of a session's runs. docs/provider.md lists what it adds to the usual fields. */
#ifndef DK_PROVIDER_REPORT_H
#define DK_PROVIDER_REPORT_H

#include "provider/provider.h"

DK_MUST_USE dk_status dk_provider_save_report(dk_provider *provider, const char *path);

#endif
