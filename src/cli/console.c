#include "cli/console.h"

#include <pthread.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/text.h"

#define ERASE_LINE "\r\033[K"
#define REDRAW_SECONDS 0.1
#define BAR_CELLS 30

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static size_t own_rank;

static struct {
    atomic_bool shown;
    bool shares_stdout;
    size_t first, done, total;
    char note[32];
    double began, drawn;
} bar;

static int terminal_width(void) {
    struct winsize size = {0};
    return ioctl(STDERR_FILENO, TIOCGWINSZ, &size) == 0 && size.ws_col ? size.ws_col : 80;
}

static void describe_progress(char *text, size_t capacity) {
    dk_text_append(text, capacity, "%zu/%zu", bar.done, bar.total);
    if (bar.done == bar.first)
        return;
    const double rate = (double)(bar.done - bar.first) / DK_MAX(bar.drawn - bar.began, 1e-6);
    const long left = (long)((double)(bar.total - bar.done) / rate + 0.5);
    dk_text_append(text, capacity, "  %.1f/s  %ld:%02ld left  %s", rate, left / 60, left % 60,
                   bar.note);
}

static void draw_bar(void) {
    if (!bar.shown)
        return;
    bar.drawn = dk_wall_seconds();
    /* A line that wrapped could not be erased, so the last column stays free. */
    const int width = terminal_width() - 1;
    const size_t cells = (size_t)DK_MIN(BAR_CELLS, width / 3);
    char line[160] = "[";
    for (size_t cell = 0; cell < cells; cell++)
        line[1 + cell] = cell < bar.done * cells / bar.total ? '#' : '-';
    dk_text_append(line, sizeof line, "] ");
    describe_progress(line, sizeof line);
    (void)fprintf(stderr, "\r%.*s\033[K", width, line);
}

static void erase_bar(void) {
    if (bar.shown)
        (void)!write(STDERR_FILENO, ERASE_LINE, strlen(ERASE_LINE));
}

void dk_console_notice(const char *format, ...) {
    char line[DK_ERROR_BYTES] = "";
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(line, sizeof line, format, arguments);
    va_end(arguments);
    if (own_rank == 0)
        dk_console_alert(line);
}

void dk_console_set_rank(size_t rank) {
    own_rank = rank;
}

void dk_console_alert(const char *text) {
    char line[DK_ERROR_BYTES] = "";
    if (own_rank != 0)
        dk_text_append(line, sizeof line, "rank %zu: ", own_rank);
    dk_text_append(line, sizeof line, "%s", text);
    dk_text_make_printable(line);

    pthread_mutex_lock(&lock);
    erase_bar();
    (void)fprintf(stderr, "darknight: %s\n", line);
    draw_bar();
    pthread_mutex_unlock(&lock);
}

void dk_console_summary(size_t count, const char *noun, double began) {
    char cpu[64] = "";
    if (dk_has_cpu_clock())
        dk_text_append(cpu, sizeof cpu, "; trusted CPU time %.2f s", dk_cpu_seconds());
    dk_console_notice("%zu %s%s in %.2f s%s", count, noun, count == 1 ? "" : "s",
                      dk_wall_seconds() - began, cpu);
}

void dk_console_relay(void *unused, const char *line) {
    (void)unused;
    dk_console_notice("%s", line);
}

dk_status dk_console_flush(void) {
    if (fflush(stdout) != 0 || ferror(stdout))
        return dk_fail_errno(DK_ERR_SYSTEM, "cannot write to standard output");
    return DK_OK;
}

dk_status dk_console_print(const char *text, size_t length) {
    if (own_rank != 0)
        return DK_OK;
    pthread_mutex_lock(&lock);
    if (bar.shares_stdout)
        erase_bar();
    (void)fwrite(text, 1, length, stdout);
    const dk_status status = dk_console_flush();
    if (bar.shares_stdout)
        draw_bar();
    pthread_mutex_unlock(&lock);
    return status;
}

void dk_progress_begin(size_t total) {
    dk_progress_resume(0, total);
}

void dk_progress_note(const char *note) {
    pthread_mutex_lock(&lock);
    (void)snprintf(bar.note, sizeof bar.note, "%s", note);
    pthread_mutex_unlock(&lock);
}

void dk_progress_resume(size_t done, size_t total) {
    const char *terminal = getenv("TERM");
    pthread_mutex_lock(&lock);
    bar.shown = own_rank == 0 && total > 0 && isatty(STDERR_FILENO) &&
                !(terminal && strcmp(terminal, "dumb") == 0);
    bar.shares_stdout = isatty(STDOUT_FILENO);
    bar.first = bar.done = done;
    bar.total = total;
    bar.began = dk_wall_seconds();
    draw_bar();
    pthread_mutex_unlock(&lock);
}

void dk_progress_update(size_t done) {
    pthread_mutex_lock(&lock);
    bar.done = done;
    if (dk_wall_seconds() - bar.drawn >= REDRAW_SECONDS)
        draw_bar();
    pthread_mutex_unlock(&lock);
}

void dk_progress_end(void) {
    pthread_mutex_lock(&lock);
    erase_bar();
    bar.shown = false;
    pthread_mutex_unlock(&lock);
}

void dk_progress_abandon(void) {
    erase_bar();
}
