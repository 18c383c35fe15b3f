/* A client's judgement of evidence: python/darknight/attest.py has the rules for the quote, and
 * statement.c those for the statement. */
#include <errno.h>
#include <fcntl.h>
#include <spawn.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "offload/options.h"
#include "serve/attest.h"

#define VERIFIED "verified: "
#define refuse(...) dk_fail(DK_ERR_PRIVACY, __VA_ARGS__)

/* Keeps the last line of what the program prints. */
static void read_last_line(int fd, char *line, size_t capacity) {
    size_t length = 0;
    bool ended = false;
    for (char next; TEMP_FAILURE_RETRY(read(fd, &next, 1)) == 1; ended = next == '\n') {
        length = ended && next != '\n' ? 0 : length;
        if (next != '\n' && length + 1 < capacity)
            line[length++] = next;
    }
    line[length] = '\0';
}

static dk_status run_verifier(const char *const *words, char *line, size_t capacity, bool *passed) {
    int ends[2];
    if (pipe2(ends, O_CLOEXEC) != 0)
        return dk_fail_errno(DK_ERR_SYSTEM, "cannot start the verifier");
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, ends[1], STDOUT_FILENO);
    posix_spawn_file_actions_adddup2(&actions, ends[1], STDERR_FILENO);
    pid_t child = 0;
    const int error = posix_spawnp(&child, words[0], &actions, NULL, (char *const *)words, environ);
    posix_spawn_file_actions_destroy(&actions);
    close(ends[1]);
    read_last_line(ends[0], line, capacity);
    close(ends[0]);
    errno = error;
    if (error)
        return dk_fail_errno(DK_ERR_PRIVACY, "cannot run %s to verify the quote", words[0]);
    int result = 0;
    *passed = TEMP_FAILURE_RETRY(waitpid(child, &result, 0)) == child && result == 0;
    return DK_OK;
}

dk_status dk_quote_check(const char *quote, const char *statement,
                         const dk_expectations *expected) {
    if (!quote)
        return refuse("the server has no TEE, so it cannot attest; if you trust its operator, give "
                      "its key to --pin instead of --measurement");
    if (strlen(quote) > 2 * DK_MAX_QUOTE_BYTES || quote[strspn(quote, "0123456789abcdef")])
        return refuse("the server's quote is damaged");
    uint8_t report_data[DK_REPORT_DATA_BYTES];
    char bound[2 * DK_REPORT_DATA_BYTES + 1];
    dk_report_data(statement, report_data);
    dk_hex_write(report_data, sizeof report_data, bound);
    const char *python = getenv("DARKNIGHT_PYTHON");
    /* Not -m, with which a module in the current folder could stand in for the verifier. */
    static const char script[] = "import sys; sys.path[:] = filter(None, sys.path); import runpy; "
                                 "runpy.run_module('darknight.attest', run_name='__main__')";
    const char *const words[] = {python && *python ? python : "python3",
                                 "-c",
                                 script,
                                 "quote",
                                 quote,
                                 bound,
                                 "--measurement",
                                 expected->measurement,
                                 "--collateral",
                                 expected->collateral,
                                 "--accept-status",
                                 expected->accept_status ? expected->accept_status : "",
                                 NULL};
    char line[1024];
    bool passed = false;
    DK_TRY(run_verifier(words, line, sizeof line, &passed));
    if (passed && strncmp(line, VERIFIED, strlen(VERIFIED)) == 0) {
        dk_notify(expected->options, "attested: %s", line + strlen(VERIFIED));
        return DK_OK;
    }
    if (strstr(line, "No module named"))
        return refuse("%s cannot verify quotes (%s); install the Python packages darknight and "
                      "dcap-qvl, or set DARKNIGHT_PYTHON",
                      words[0], line);
    return refuse("the server's quote did not pass: %s", line);
}

dk_status dk_evidence_check(const json_t *evidence, const dk_hex32 *nonce,
                            const dk_expectations *expected, json_t **statement) {
    *statement = NULL;
    if (expected->measurement && (!expected->collateral || !expected->model_hash.text[0]))
        return dk_fail(DK_ERR_USAGE, "attestation needs collateral and the model's hash");
    const char *text = json_string_value(json_object_get(evidence, "statement"));
    if (json_integer_value(json_object_get(evidence, "version")) != DK_EVIDENCE_VERSION || !text)
        return refuse("the server's evidence is not of version %d", DK_EVIDENCE_VERSION);
    if (expected->measurement)
        DK_TRY(
            dk_quote_check(json_string_value(json_object_get(evidence, "quote")), text, expected));
    const dk_expected_server server = {
        .nonce = nonce->text,
        .model_hash = expected->model_hash.text[0] ? expected->model_hash.text : NULL,
        .attested = expected->measurement != NULL};
    DK_TRY(dk_statement_check(text, &server, expected->options));
    *statement = json_loads(text, 0, NULL);
    return *statement ? DK_OK : dk_fail_memory();
}
