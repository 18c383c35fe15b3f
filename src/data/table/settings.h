/* What flags can say of a table, where the file leaves doubt. */
#ifndef DK_DATA_TABLE_SETTINGS_H
#define DK_DATA_TABLE_SETTINGS_H

#include "data/settings.h"

typedef enum dk_table_setting {
    DK_TABLE_COLUMNS,
    DK_TABLE_HEADER,
    DK_TABLE_DECIMAL,
    DK_TABLE_SETTING_COUNT
} dk_table_setting;

extern const dk_setting_info dk_table_setting_infos[DK_TABLE_SETTING_COUNT];

typedef enum dk_header_choice { DK_HEADER_AUTO, DK_HEADER_YES, DK_HEADER_NO } dk_header_choice;

/* Zero stands for "find out" throughout. */
typedef struct dk_table_settings {
    const char *columns;
    dk_header_choice header;
    char decimal; /* '.' or ',' */
} dk_table_settings;

/* Keeps `text`. Fails with DK_ERR_USAGE. */
DK_MUST_USE dk_status dk_table_set(dk_table_settings *settings, dk_table_setting setting,
                                   const char *text);

#endif
