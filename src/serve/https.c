#include "serve/https.h"

#include <ctype.h>
#include <string.h>
#include <strings.h>
#include <unistd.h>

#include "base/memory.h"
#include "base/text.h"
#include "serve/client_libraries.h"
#include "serve/credentials.h"

#define CONNECT_SECONDS 20L
#define ANSWER_SECONDS 600L
#define TRIES_WHEN_BUSY 8
#define FIRST_PAUSE_MICROSECONDS 50000U
#define BEARER "Authorization: Bearer "
#define HTTP_OK 200
#define HTTP_UNAUTHORIZED 401
#define HTTP_BUSY 503

struct dk_https {
    CURL *handle;
    char url[1024], error[CURL_ERROR_SIZE];
    char json_length[32]; /* the answer's header of that name */
    char
        *authorization; /* the header, or NULL. libcurl 7.81 would leak a token that it was given */
    bool pinned, has_json_length;
    long code;
    dk_body *answer;
    size_t capacity, limit;
};

static size_t take_bytes(char *bytes, size_t one, size_t count, void *user) {
    dk_https *https = user;
    dk_body *answer = https->answer;
    if (one * count > https->limit - answer->size ||
        !dk_reserve(&answer->bytes, &https->capacity, answer->size + count + 1, 1))
        return 0;
    memcpy(answer->bytes + answer->size, bytes, count);
    answer->size += count;
    return count;
}

static size_t take_header(char *line, size_t one, size_t count, void *user) {
    static const char name[] = DK_JSON_LENGTH_HEADER ":";
    dk_https *https = user;
    size_t start = strlen(name), end = one * count;
    if (end < start || strncasecmp(line, name, start) != 0 || https->has_json_length)
        return count;
    while (start < end && isspace((unsigned char)line[start]))
        start++;
    while (start < end && isspace((unsigned char)line[end - 1]))
        end--;
    https->has_json_length = true;
    https->json_length[0] = '\0';
    dk_text_append(https->json_length, sizeof https->json_length, "%.*s", (int)(end - start),
                   line + start);
    return count;
}

#define SET(option, value)                                                                         \
    (dk_curl->curl_easy_setopt(https->handle, CURLOPT_##option, value) == CURLE_OK)

#if CURL_AT_LEAST_VERSION(7, 85, 0)
#define SET_ONLY_HTTPS() SET(PROTOCOLS_STR, "https")
#else
#define SET_ONLY_HTTPS() SET(PROTOCOLS, (long)CURLPROTO_HTTPS)
#endif

static bool configure(dk_https *https, const dk_https_config *config) {
    const bool good = SET_ONLY_HTTPS() && SET(PROXY, "") && SET(NOSIGNAL, 1L) &&
                      SET(SSLVERSION, (long)CURL_SSLVERSION_TLSv1_3) && SET(SSL_VERIFYPEER, 0L) &&
                      SET(SSL_VERIFYHOST, 0L) && SET(SSL_SESSIONID_CACHE, 0L) &&
                      SET(CONNECTTIMEOUT, CONNECT_SECONDS) && SET(TIMEOUT, ANSWER_SECONDS) &&
                      SET(ERRORBUFFER, https->error) && SET(WRITEFUNCTION, take_bytes) &&
                      SET(WRITEDATA, https) && SET(HEADERFUNCTION, take_header) &&
                      SET(HEADERDATA, https);
    if (!good || !config->pin)
        return good;
    https->pinned = true;
    return SET(PINNEDPUBLICKEY, config->pin->text) && SET(SSLCERT, config->certificate_path);
}

static bool keep_token(dk_https *https, const char *token) {
    const size_t size = sizeof BEARER + strlen(token);
    https->authorization = calloc(size, 1);
    if (https->authorization)
        dk_text_append(https->authorization, size, BEARER "%s", token);
    return https->authorization;
}

dk_status dk_https_open(const dk_https_config *config, dk_https **https) {
    *https = NULL;
    size_t length = strlen(config->url);
    if (strncasecmp(config->url, "https://", strlen("https://")) != 0 ||
        length >= sizeof(*https)->url || strpbrk(config->url, "@?#"))
        return dk_fail(DK_ERR_USAGE, "--server takes a URL of the form https://HOST:PORT");
    DK_TRY(dk_curl_load());
    dk_https *made = calloc(1, sizeof *made);
    if (!made || (config->pin && config->token && !keep_token(made, config->token))) {
        free(made);
        return dk_fail_memory();
    }
    length -= config->url[length - 1] == '/';
    dk_text_append(made->url, sizeof made->url, "%.*s", (int)length, config->url);
    made->handle = dk_curl->curl_easy_init();
    if (!made->handle || !configure(made, config)) {
        dk_https_close(made);
        return dk_fail(DK_ERR_SYSTEM, "this libcurl cannot pin keys over TLS 1.3; update it");
    }
    *https = made;
    return DK_OK;
}

void dk_https_close(dk_https *https) {
    if (!https)
        return;
    if (https->handle)
        dk_curl->curl_easy_cleanup(https->handle);
    dk_secret_text_free(https->authorization);
    free(https);
}

long dk_https_code(const dk_https *https) {
    return https->code;
}

static dk_status perform(dk_https *https, const char *path, const dk_body *request) {
    char url[2 * sizeof https->url] = "", length[64] = "";
    dk_text_append(url, sizeof url, "%s%s", https->url, path);
    dk_text_append(length, sizeof length, DK_JSON_LENGTH_HEADER ": %zu",
                   request ? request->json_size : 0);
    struct curl_slist token = {https->authorization, NULL};
    struct curl_slist *always = https->authorization ? &token : NULL;
    struct curl_slist type = {"Content-Type: application/octet-stream", always};
    struct curl_slist headers = {length, &type};
    const bool set = SET(URL, url) && SET(HTTPHEADER, request ? &headers : always) &&
                     (request ? SET(POSTFIELDSIZE_LARGE, (curl_off_t)request->size) &&
                                    SET(POSTFIELDS, request->bytes)
                              : SET(HTTPGET, 1L));
    https->answer->size = 0;
    https->code = 0;
    https->has_json_length = false;
    const CURLcode result = set ? dk_curl->curl_easy_perform(https->handle) : CURLE_OUT_OF_MEMORY;
    if (result == CURLE_SSL_PINNEDPUBKEYNOTMATCH)
        return dk_fail(DK_ERR_PRIVACY,
                       "%s does not hold the expected key, so nothing was sent to it; a server "
                       "makes a new key at each start, unless it has --tls-key",
                       https->url);
    if (result == CURLE_WRITE_ERROR)
        return dk_fail(DK_ERR_INPUT, "the answer of %s is too long", https->url);
    if (result != CURLE_OK)
        return dk_fail(DK_ERR_SYSTEM, "%s: %s", https->url,
                       https->error[0] ? https->error : dk_curl->curl_easy_strerror(result));
    (void)dk_curl->curl_easy_getinfo(https->handle, CURLINFO_RESPONSE_CODE, &https->code);
    return DK_OK;
}

static dk_status explain_refusal(const dk_https *https, const dk_body *answer) {
    json_auto_t *json = answer->size ? json_loadb(answer->bytes, answer->size, 0, NULL) : NULL;
    const char *reason = json_string_value(json_object_get(json, "error"));
    return dk_fail(DK_ERR_INPUT, "%s answered %ld: %.500s%s", https->url, https->code,
                   reason ? reason : "is it darknight serve?",
                   https->code == HTTP_UNAUTHORIZED ? "; see --token-file and --client-cert" : "");
}

dk_status dk_https_ask(dk_https *https, const char *path, const dk_body *request, size_t limit,
                       dk_body *answer) {
    *answer = (dk_body){0};
    if (request && !https->pinned)
        return dk_fail(DK_ERR_PRIVACY, "data goes only to a server whose key is known");
    https->answer = answer;
    https->capacity = 0;
    https->limit = limit;
    DK_TRY(perform(https, path, request));
    for (unsigned try = 0; https->code == HTTP_BUSY && try < TRIES_WHEN_BUSY; try++) {
        (void)usleep(FIRST_PAUSE_MICROSECONDS << try);
        DK_TRY(perform(https, path, request));
    }
    if (https->code != HTTP_OK)
        return explain_refusal(https, answer);
    return dk_body_split(answer, https->has_json_length ? https->json_length : NULL);
}
