#include "provider/options.h"

#include <jansson.h>
#include <string.h>
#include <strings.h>

#include "base/memory.h"
#include "base/text.h"

/* ONNX Runtime files a provider's options among the session's, under this. */
#define PREFIX "ep." DK_PROVIDER_NAME "."

static void replace(char *text, char from, char to) {
    for (char *at = text; (at = strchr(at, from));)
        *at = to;
}

/* A JSON array of texts, or what Python's str() makes of a list or tuple of them. Otherwise NULL.
 */
static json_t *parse_list(const char *value) {
    json_t *list = json_loads(value, 0, NULL);
    char *copy = list || !*value || !strchr("[(", *value) ? NULL : strdup(value);
    if (copy) {
        char *end = copy + strlen(copy) - 1;
        if (*copy == '(' && *end == ')') {
            end[-1] = end[-1] == ',' ? ' ' : end[-1];
            *copy = '[';
            *end = ']';
        }
        replace(copy, '\'', '"');
        list = json_loads(copy, 0, NULL);
        free(copy);
    }
    bool texts = json_is_array(list);
    for (size_t i = 0; texts && i < json_array_size(list); i++)
        texts = json_is_string(json_array_get(list, i));
    if (texts)
        return list;
    json_decref(list);
    return NULL;
}

static dk_status set(dk_options *options, const char *given, const char *value) {
    char name[100] = "";
    dk_text_append(name, sizeof name, "%s", given);
    replace(name, '_', '-');
    if (strcmp(value, "True") == 0 || strcmp(value, "False") == 0)
        value = *value == 'T' ? "true" : "false";
    json_t *list = parse_list(value);
    if (!list)
        return dk_options_set(options, name, value);
    dk_status status = json_array_size(list) == 0 && strcmp(name, "worker") == 0
                           ? dk_fail(DK_ERR_USAGE, "the list of workers is empty; leave it out to "
                                                   "start local ones")
                           : DK_OK;
    for (size_t i = 0; status == DK_OK && i < json_array_size(list); i++)
        status = dk_options_set(options, name, json_string_value(json_array_get(list, i)));
    json_decref(list);
    return status;
}

dk_status dk_read_provider_options(const OrtSessionOptions *given, dk_options *options) {
    OrtKeyValuePairs *entries = NULL;
    const char *const *keys = NULL, *const *values = NULL;
    size_t count = 0;
    DK_TRY_ORT(dk_ort->GetSessionOptionsConfigEntries(given, &entries));
    dk_ort->GetKeyValuePairs(entries, &keys, &values, &count);
    dk_status status = DK_OK;
    for (size_t i = 0; status == DK_OK && i < count; i++)
        if (strncasecmp(keys[i], PREFIX, strlen(PREFIX)) == 0)
            status = set(options, keys[i] + strlen(PREFIX), values[i]);
    dk_ort->ReleaseKeyValuePairs(entries);
    DK_TRY(status);
    if (options->trusted_memory)
        return dk_fail(DK_ERR_USAGE, "the provider cannot limit ONNX Runtime's memory; leave out "
                                     "trusted_memory, or use darknight's own session");
    if (options->policy.isolate)
        return dk_fail(DK_ERR_USAGE,
                       "the provider cannot follow samples through ONNX Runtime's nodes; leave out "
                       "isolate and give each sample a run of its own, since runs share no secret");
    return DK_OK;
}
