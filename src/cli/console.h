/* The program's two streams: results on stdout; notices and a progress bar on stderr.
 * Any thread may call these. */
#ifndef DK_CLI_CONSOLE_H
#define DK_CLI_CONSOLE_H

#include "base/status.h"

/* Writes "darknight: TEXT" as one line, with control characters replaced. */
void dk_console_notice(const char *format, ...) DK_PRINTF(1);
/* The same as a dk_notice_fn. */
void dk_console_relay(void *unused, const char *line);
/* A notice of how many of `noun` were done since `began`, and in what CPU time if that is known. */
void dk_console_summary(size_t count, const char *noun, double began);

/* Under mpirun, a rank other than 0 shows nothing but alerts. Call before starting threads. */
void dk_console_set_rank(size_t rank);
/* A notice that every rank shows; those other than 0 say who they are. */
void dk_console_alert(const char *text);

/* Writes to stdout at once, clear of the bar. Commands without a bar may use stdio instead: main
 * checks stdout when they return. */
DK_MUST_USE dk_status dk_console_print(const char *text, size_t length);
DK_MUST_USE dk_status dk_console_flush(void);

/* The bar shows only when stderr is a terminal. */
void dk_progress_begin(size_t total);
/* The same, for work of which some was done before. */
void dk_progress_resume(size_t done, size_t total);
/* A few words for the end of the bar. */
void dk_progress_note(const char *note);
void dk_progress_update(size_t done);
void dk_progress_end(void);
/* For a signal handler that is about to end the process. */
void dk_progress_abandon(void);

#endif
