#include "base/status.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/utf8.h"

static _Thread_local char last_error[DK_ERROR_BYTES];

static void compose(const char *cause, const char *format, va_list arguments) DK_VPRINTF(2);

static void compose(const char *cause, const char *format, va_list arguments) {
    char text[DK_ERROR_BYTES] = "";
    (void)vsnprintf(text, sizeof text, format, arguments);
    const size_t used = strlen(text);
    if (cause && snprintf(text + used, sizeof text - used, ": %s", cause) < 0)
        text[used] = '\0';
    dk_text_make_printable(text);
    memcpy(last_error, text, sizeof text);
}

void dk_set_error(const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    compose(NULL, format, arguments);
    va_end(arguments);
}

void dk_prefix_error(const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    compose(last_error, format, arguments);
    va_end(arguments);
}

void dk_set_errno_error(const char *format, ...) {
    char buffer[128];
    const char *cause = strerror_r(errno, buffer, sizeof buffer);
    va_list arguments;
    va_start(arguments, format);
    compose(cause, format, arguments);
    va_end(arguments);
}

void dk_failure_keep(dk_failure *failure, dk_status status) {
    failure->status = status;
    failure->reason[0] = '\0';
    if (status != DK_OK)
        (void)snprintf(failure->reason, sizeof failure->reason, "%s", last_error);
}

dk_status dk_failure_raise(const dk_failure *failure) {
    if (failure->status != DK_OK)
        dk_set_error("%s", failure->reason);
    return failure->status;
}

const char *dk_last_error(void) {
    return last_error;
}

const char *dk_version(void) {
    return DK_VERSION;
}

void dk_text_free(char *text) {
    free(text);
}
