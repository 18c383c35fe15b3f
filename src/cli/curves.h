/* The course of a training run, as a table and as a picture. */
#ifndef DK_CLI_CURVES_H
#define DK_CLI_CURVES_H

#include "base/file.h"

typedef struct dk_course {
    const dk_step_record *records;
    size_t count;       /* at least one */
    const char *metric; /* from dk_trainer_metric */
} dk_course;

DK_MUST_USE dk_status dk_curves_write_csv(dk_course run, dk_output *output);
DK_MUST_USE dk_status dk_curves_write_svg(dk_course run, dk_output *output);

#endif
