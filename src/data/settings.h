/* The preprocessing that a flag or a model's metadata can ask for. */
#ifndef DK_DATA_SETTINGS_H
#define DK_DATA_SETTINGS_H

#include "data/resample.h"

#define DK_MAX_SAMPLE_SIDE 8192

typedef enum dk_setting {
    DK_SETTING_RESIZE,
    DK_SETTING_CROP,
    DK_SETTING_MEAN,
    DK_SETTING_STD,
    DK_SETTING_INTERPOLATION,
    DK_SETTING_COUNT
} dk_setting;

typedef struct dk_setting_info {
    const char *name, *argument, *help;
} dk_setting_info;

extern const dk_setting_info dk_settings[DK_SETTING_COUNT];

typedef struct dk_channel_values {
    int count;
    float values[3];
} dk_channel_values;

/* What was asked for. Zero stands for the default throughout. */
typedef struct dk_preprocess_settings {
    int shorter_side;     /* resize in proportion, or */
    dk_image_size resize; /* to exactly this */
    dk_image_size crop;
    dk_channel_values mean, std;
    dk_filter filter;
    bool raw_levels;     /* 0 to 255, for a model that takes uint8: no mean or std applies */
    size_t memory_limit; /* --trusted-memory, which one decoded photo must fit */
} dk_preprocess_settings;

/* Fails with DK_ERR_USAGE. */
DK_MUST_USE dk_status dk_preprocess_set(dk_preprocess_settings *settings, dk_setting setting,
                                        const char *text);
bool dk_preprocess_is_set(const dk_preprocess_settings *settings, dk_setting setting);

typedef struct dk_setting_text {
    char text[64];
} dk_setting_text;

/* What dk_preprocess_set reads back as the same value, for a model's metadata. The setting must be
 * set, or be the interpolation. */
dk_setting_text dk_preprocess_format(const dk_preprocess_settings *settings, dk_setting setting);

#endif
