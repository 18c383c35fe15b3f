#include "cli/curves.h"

#include <inttypes.h>
#include <math.h>
#include <string.h>

#include "base/memory.h"

#define PANEL_WIDTH 460
#define PLOT_WIDTH 370
#define PLOT_HEIGHT 260
#define PLOT_LEFT 65
#define PLOT_TOP 45
#define MOST_POINTS 200 /* longer runs are averaged down to this */
#define TRAIN_COLOUR "#0072b2"
#define TEST_COLOUR "#d55e00"

static dk_status write_printed(void (*print)(FILE *, dk_course), dk_course run, dk_output *output) {
    char *text = NULL;
    size_t length = 0;
    FILE *file = open_memstream(&text, &length);
    if (!file)
        return dk_fail_memory();
    print(file, run);
    const bool complete = !ferror(file);
    const dk_status status =
        fclose(file) == 0 && complete ? dk_output_write(output, text, length) : dk_fail_memory();
    free(text);
    return status;
}

static void print_table(FILE *file, dk_course run) {
    (void)fprintf(file, "step,epoch,learning_rate,loss,%s,test_loss,test_%s\n", run.metric,
                  run.metric);
    for (const dk_step_record *r = run.records; r < run.records + run.count; r++) {
        (void)fprintf(file, "%" PRIu64 ",%" PRIu64 ",%.9g,%.9g,%.6g,", r->step, r->epoch,
                      r->learning_rate, r->loss, r->accuracy);
        if (isnan(r->test_accuracy))
            (void)fputs(",\n", file);
        else
            (void)fprintf(file, "%.9g,%.6g\n", r->test_loss, r->test_accuracy);
    }
}

dk_status dk_curves_write_csv(dk_course run, dk_output *output) {
    return write_printed(print_table, run, output);
}

typedef struct panel {
    dk_course run;
    bool of_loss, in_percent;
    size_t stride; /* steps in one point */
    double top;    /* of the vertical axis */
} panel;

static double value_of(const panel *p, double loss, double metric) {
    return p->of_loss ? loss : p->in_percent ? 100 * metric : metric;
}

/* NaN if all the labels of those steps were ignored. */
static double training_mean(const panel *p, size_t first) {
    const size_t end = DK_MIN(first + p->stride, p->run.count);
    double sum = 0, count = 0;
    for (size_t i = first; i < end; i++) {
        const double value = value_of(p, p->run.records[i].loss, p->run.records[i].accuracy);
        sum += isnan(value) ? 0 : value;
        count += !isnan(value);
    }
    return count > 0 ? sum / count : NAN;
}

static double test_value(const panel *p, size_t index) {
    const dk_step_record *record = &p->run.records[index];
    return value_of(p, record->test_loss, record->test_accuracy);
}

/* 1, 2 or 5 times a power of ten, which cuts `range` into at most five. */
static double tick_spacing(double range) {
    const double power = pow(10, floor(log10(range / 5)));
    const double needed = range / 5 / power;
    return power * (needed <= 1 ? 1 : needed <= 2 ? 2 : needed <= 5 ? 5 : 10);
}

static double highest(const panel *p) {
    double most = 1e-6;
    for (size_t i = 0; i < p->run.count; i++) {
        if (i % p->stride == 0)
            most = fmax(most, training_mean(p, i));
        if (isfinite(test_value(p, i)))
            most = fmax(most, test_value(p, i));
    }
    return ceil(most / tick_spacing(most)) * tick_spacing(most);
}

static double x_of(const panel *p, double step) {
    return PLOT_WIDTH * step / (double)p->run.count;
}

static double y_of(const panel *p, double value) {
    return PLOT_HEIGHT * (1 - value / p->top);
}

static void print_axes(FILE *file, const panel *p) {
    const double up = tick_spacing(p->top), along = fmax(1, tick_spacing((double)p->run.count));
    for (int tick = 0; tick * up <= p->top * 1.001; tick++)
        (void)fprintf(file,
                      "<path d='M0 %.1fh%d' stroke='#ddd'/>"
                      "<text x='-8' y='%.1f' text-anchor='end'>%g</text>\n",
                      y_of(p, tick * up), PLOT_WIDTH, y_of(p, tick * up) + 4, tick * up);
    for (int tick = 0; tick * along <= (double)p->run.count; tick++)
        (void)fprintf(file, "<text x='%.1f' y='%d' text-anchor='middle'>%.0f</text>\n",
                      x_of(p, tick * along), PLOT_HEIGHT + 18, tick * along);
    (void)fprintf(file,
                  "<text x='%d' y='%d' text-anchor='middle'>step</text>\n"
                  "<text y='-16' font-weight='bold'>%s</text>\n"
                  "<text x='%d' y='-16' text-anchor='end'>"
                  "<tspan fill='" TRAIN_COLOUR "'>— training</tspan>%s</text>\n",
                  PLOT_WIDTH / 2, PLOT_HEIGHT + 38,
                  p->of_loss      ? "Loss"
                  : p->in_percent ? "Accuracy, %"
                                  : "Mean absolute error",
                  PLOT_WIDTH,
                  isnan(p->run.records[p->run.count - 1].test_accuracy)
                      ? ""
                      : "<tspan dx='14' fill='" TEST_COLOUR "'>● test</tspan>");
}

static void print_panel(FILE *file, dk_course run, bool of_loss) {
    const bool in_percent = !of_loss && strcmp(run.metric, "accuracy") == 0;
    panel p = {run, of_loss, in_percent, dk_divide_up(run.count, MOST_POINTS), 100};
    if (!in_percent)
        p.top = highest(&p);
    (void)fprintf(file, "<g transform='translate(%d %d)'>\n",
                  PLOT_LEFT + (of_loss ? 0 : PANEL_WIDTH), PLOT_TOP);
    print_axes(file, &p);
    (void)fputs("<polyline fill='none' stroke='" TRAIN_COLOUR "' stroke-width='1.5' points='",
                file);
    for (size_t i = 0; i < run.count; i += p.stride)
        if (!isnan(training_mean(&p, i)))
            (void)fprintf(file, "%.1f,%.1f ", x_of(&p, (double)DK_MIN(i + p.stride, run.count)),
                          y_of(&p, training_mean(&p, i)));
    (void)fputs("'/>\n", file);
    for (size_t i = 0; i < run.count; i++)
        if (isfinite(test_value(&p, i)))
            (void)fprintf(file, "<circle cx='%.1f' cy='%.1f' r='3.5' fill='" TEST_COLOUR "'/>\n",
                          x_of(&p, (double)i + 1), y_of(&p, test_value(&p, i)));
    (void)fputs("</g>\n", file);
}

static void print_picture(FILE *file, dk_course run) {
    (void)fprintf(file,
                  "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 %d %d' "
                  "font-family='sans-serif' font-size='13'>\n"
                  "<title>Loss and %s in training</title>\n"
                  "<rect width='100%%' height='100%%' fill='white'/>\n",
                  2 * PANEL_WIDTH, PLOT_TOP + PLOT_HEIGHT + 55, run.metric);
    print_panel(file, run, true);
    print_panel(file, run, false);
    (void)fputs("</svg>\n", file);
}

dk_status dk_curves_write_svg(dk_course run, dk_output *output) {
    return write_printed(print_picture, run, output);
}
