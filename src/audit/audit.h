/* Runs a model on a few inputs, or trains it for a step, attacks what the workers saw, and drills
 * the check. */
#ifndef DK_AUDIT_AUDIT_H
#define DK_AUDIT_AUDIT_H

#include "audit/findings.h"

/* Free the audit whatever the result. A leak that it finds is no failure. */
DK_MUST_USE dk_status dk_audit_run(const dk_audit_request *request, dk_audit **audit);

typedef struct dk_step_request {
    const dk_model *model;
    const char *model_name;
    const dk_options *options;
    const dk_recipe *recipe;
    const dk_examples *data; /* with one input, and a class for each sample */
    size_t examined;         /* inputs of the batch that are attacked; all of its labels are */
    void (*watch)(dk_trainer *trainer); /* like a dk_watch_fn */
} dk_step_request;

/* The same for the first step of training, whose weights are thrown away. */
DK_MUST_USE dk_status dk_audit_step(const dk_step_request *request, dk_audit **result);

void dk_audit_free(dk_audit *audit);

#endif
