#include <getopt.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/prctl.h>
#include <unistd.h>

#include "base/file.h"
#include "base/memory.h"
#include "base/process.h"
#include "base/text.h"
#include "wire/identity.h"
#include "wire/spawn.h"
#include "worker/inherited.h"
#include "worker/listener.h"
#include "worker/probe.h"
#include "worker/selftest.h"

#define MAX_THREADS 1024

static const char help[] =
    "Usage: darknight-worker --listen HOST:PORT [OPTION...]\n\n"
    "Computes linear layers on blinded shares, for the trusted sides whose keys it is given.\n\n"
    "  --listen HOST:PORT  where to listen: 0.0.0.0 or [::] is every interface, port 0 any port\n"
    "  --key FILE          this worker's private key (~/.config/darknight/identity.key)\n"
    "  --trust PATH        a .pub file, or a folder of them, to let in; repeatable\n"
    "                      (~/.config/darknight/trusted)\n"
    "  --link-dir DIR      take shares through files in DIR, from those who give the same folder\n"
    "  --device D          cpu, opencl[:N] or cuda[:N] (cpu)\n"
    "  --threads N         cores for one product (all)\n"
    "  --memory SIZE       limit on weights, kept inputs and messages (half of the RAM)\n"
    "  --record DIR        save the shares received as DIR/NNNNNN.npy\n"
    "  --drill KIND:N      misbehave at the Nth product: change, gradient, weights, replay,\n"
    "                      garbage, flicker, nonsense, hang or die; commas join several\n"
    "  --probe             instead of listening, test and time the device\n"
    "  --help, --version\n\n"
    "'darknight keygen' makes keys.";

typedef struct settings {
    const char *listen, *key, *device, *record, *drill, *cache, *link_dir;
    const char **trust;
    size_t trust_count;
    size_t memory;
    int64_t threads;
    int64_t links; /* more than 0 in a worker that darknight started */
    bool answered; /* --help or --version */
    bool probe;
} settings;

static const struct option options[] = {{"listen", required_argument, NULL, 'l'},
                                        {"key", required_argument, NULL, 'k'},
                                        {"trust", required_argument, NULL, 'T'},
                                        {"device", required_argument, NULL, 'd'},
                                        {"threads", required_argument, NULL, 't'},
                                        {"memory", required_argument, NULL, 'm'},
                                        {"record", required_argument, NULL, 'r'},
                                        {"drill", required_argument, NULL, 'D'},
                                        {"links", required_argument, NULL, 'L'},
                                        {"cache", required_argument, NULL, 'c'},
                                        {"probe", no_argument, NULL, 'p'},
                                        {"help", no_argument, NULL, 'h'},
                                        {"version", no_argument, NULL, 'v'},
                                        {"link-dir", required_argument, NULL, 'F'},
                                        {0}};

static dk_status set_option(settings *given, int letter, const char *value) {
    switch (letter) {
    case 'l':
        given->listen = value;
        return DK_OK;
    case 'k':
        given->key = value;
        return DK_OK;
    case 'd':
        given->device = value;
        return DK_OK;
    case 'r':
        given->record = value;
        return DK_OK;
    case 'D':
        given->drill = value;
        return DK_OK;
    case 'c':
        given->cache = value;
        return DK_OK;
    case 'F':
        given->link_dir = value;
        return *value ? DK_OK : dk_fail(DK_ERR_USAGE, "the value is empty");
    case 'p':
        given->probe = true;
        return DK_OK;
    case 'T':
        given->trust[given->trust_count++] = value;
        return DK_OK;
    case 't':
        return dk_parse_integer(value, 1, MAX_THREADS, &given->threads);
    case 'L':
        return dk_parse_integer(value, 1, DK_MAX_LOCAL_LINKS, &given->links);
    case 'm':
        DK_TRY(dk_parse_size(value, &given->memory));
        return given->memory ? DK_OK : dk_fail(DK_ERR_USAGE, "give a size above 0, such as 4G");
    default:
        puts(letter == 'h' ? help : "darknight-worker " DK_VERSION);
        given->answered = true;
        return DK_OK;
    }
}

static dk_status parse(int argc, char **argv, settings *given) {
    while (optind < argc && !given->answered) {
        const char *word = argv[optind];
        int index = 0;
        const int letter = getopt_long(argc, argv, "+:h", options, &index);
        if (letter == ':')
            return dk_fail(DK_ERR_USAGE, "%s needs a value", word);
        if (letter == '?' || letter == -1)
            return dk_fail(DK_ERR_USAGE, "unknown argument '%s'; see 'darknight-worker --help'",
                           word);
        const dk_status status = set_option(given, letter, optarg);
        if (status != DK_OK)
            return dk_fail_in(status, "--%s", options[index].name);
    }
    if (!given->answered && !given->probe && !given->listen == !given->links)
        return dk_fail(DK_ERR_USAGE, "give --listen HOST:PORT; see 'darknight-worker --help'");
    return DK_OK;
}

static int thread_count(const settings *given) {
    if (given->threads)
        return (int)given->threads;
    cpu_set_t cores;
    return sched_getaffinity(0, sizeof cores, &cores) == 0 ? CPU_COUNT(&cores) : 1;
}

static dk_status open_worker(const settings *given, dk_worker *worker) {
    dk_device_id id;
    DK_TRY(dk_backend_find(given->device, &worker->backend, &id));
    if (given->drill)
        DK_TRY(dk_drill_new(given->drill, &worker->drill));
    if (given->record && !given->links)
        DK_TRY(dk_make_folders(given->record));
    if (given->record)
        DK_TRY(dk_recorder_open(given->record, &worker->recorder));
    DK_TRY(worker->backend->open(id, thread_count(given), &worker->device));
    DK_TRY(dk_device_test_at_start(worker->backend, worker->device));
    const size_t ram = (size_t)sysconf(_SC_PHYS_PAGES) * (size_t)sysconf(_SC_PAGESIZE);
    const size_t limit = given->memory ? given->memory : given->links ? ram : ram / 2;
    return dk_store_new(worker->backend, worker->device, limit, !given->links, &worker->store);
}

static void log_line(const char *line) {
    (void)fprintf(stderr, "darknight-worker: %s\n", line);
}

/* Other threads may be running, so it ends without exit handlers. */
static _Noreturn void run_local(const settings *given, dk_worker *worker) {
    (void)prctl(PR_SET_NAME, "darknight-worker", 0, 0, 0);
    dk_status status = dk_watch_parent(given->cache);
    if (status == DK_OK)
        status = open_worker(given, worker);
    if (status == DK_OK)
        status = dk_serve_inherited(worker, (size_t)given->links);
    if (status == DK_ERR_USAGE && isatty(STDERR_FILENO))
        log_line(dk_last_error());
    dk_refuse_inherited((size_t)given->links);
    _exit(EXIT_FAILURE);
}

/* The first process of a container ignores signals that it does not handle. */
static void stop(int number) {
    (void)number;
    _exit(EXIT_SUCCESS);
}

static dk_status run_remote(const settings *given, dk_worker *worker) {
    static dk_identity *identity;
    dk_address address, bound;
    int fd = -1;
    DK_TRY(dk_address_parse(given->listen, &address));
    dk_forbid_core_dumps();
    DK_TRY(dk_identity_load(given->key, given->trust, given->trust_count, &identity));
    if (given->link_dir && dk_make_folders(given->link_dir) != DK_OK)
        return dk_fail_in(DK_ERR_INPUT, "--link-dir");
    worker->link_dir = given->link_dir;
    DK_TRY(open_worker(given, worker));
    DK_TRY(dk_listen(&address, &fd, &bound));
    (void)signal(SIGINT, stop);
    (void)signal(SIGTERM, stop);
    const bool ipv6 = strchr(bound.host, ':') != NULL;
    printf("listening on %s%s%s:%s with %s, as %s\n", ipv6 ? "[" : "", bound.host, ipv6 ? "]" : "",
           bound.port, worker->backend->describe(worker->device),
           dk_identity_fingerprint(identity));
    (void)fflush(stdout);
    dk_serve_listener(worker, identity, fd, log_line);
}

int main(int argc, char **argv) {
    DK_AUTO_FREE const char **trust = dk_alloc((size_t)argc, sizeof *trust);
    settings given = {.device = "cpu", .trust = trust};
    static dk_worker worker; /* lives as long as the process */
    (void)signal(SIGPIPE, SIG_IGN);
    (void)signal(SIGXFSZ, SIG_IGN);
    dk_status status = trust ? parse(argc, argv, &given) : dk_fail_memory();
    if (status == DK_OK && given.probe && !given.answered)
        status = dk_device_probe(given.device, thread_count(&given), stdout);
    if (status == DK_OK && (given.answered || given.probe))
        return EXIT_SUCCESS;
    if (status == DK_OK && given.links)
        run_local(&given, &worker);
    if (status == DK_OK)
        status = run_remote(&given, &worker);
    log_line(dk_last_error());
    return status == DK_ERR_USAGE ? 2 : EXIT_FAILURE;
}
