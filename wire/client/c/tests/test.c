/* libimip against real daemons. Its arguments are the sockets of snc/web1 and vic/adm1, and it runs in a folder whose
 * file "aliases" both muxes read. .ci/checks/c-client sets that up. */

#define _POSIX_C_SOURCE 200809L

#include <imip.h>

#include <pthread.h>
#include <stdatomic.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define FORUM "vic moeps MiniForum 1004"

static int passed;

#define CHECK(condition) \
    ((condition) ? (void)passed++ \
                 : (fprintf(stderr, "line %d: %s; last error: %s\n", __LINE__, #condition, imip_last_error()), exit(1)))

#define UNTIL(condition) \
    for (time_t give_up = time(NULL) + 60; !(condition); nanosleep(&(struct timespec){0, 10000000}, NULL)) \
        if (time(NULL) > give_up) CHECK(!"waited in vain until " #condition)

static int exits_well(pid_t child) {
    int status;
    return waitpid(child, &status, 0) == child && status == 0;
}

static void write_file(const char *name, const char *text) {
    FILE *file = fopen(name, "w");
    CHECK(file && fputs(text, file) >= 0 && fclose(file) == 0);
}

/* Sends each message back, until one is empty. */
static void be_qmaster(const char *socket_path) {
    unsigned short own_id = 5;
    unsigned long length;
    setenv("IMIP_SOCKET", socket_path, 1);
    CHECK(leave() == CL_NOT_ENROLLED);
    CHECK(enroll("qmaster", &own_id) == CL_OK && own_id == 5);
    do {
        char name[MAXCOMPONENTLEN] = "", host[MAXHOSTLEN] = "", *buffer;
        unsigned short id = 0;
        CHECK(receive_message(name, &id, host, &buffer, &length, 1) == CL_OK);
        CHECK(strcmp(name, "qstat") == 0 && strcmp(host, "snc/web1") == 0);
        CHECK(length == 0 || send_message(1, name, id, host, buffer, (int)length, NULL) == CL_OK);
        free(buffer);
    } while (length > 0);
    CHECK(leave() == CL_OK);
    exit(0);
}

static void commprocs_talk_across_hosts(const char *far) {
    char name[MAXCOMPONENTLEN] = "qmaster", host[MAXHOSTLEN] = "MASTER", *buffer;
    unsigned short own_id = 0, again = 0, id = 0;
    unsigned long length, mid, acknowledged;

    CHECK(enroll("qstat", &own_id) == CL_OK && own_id != 0);
    CHECK(enroll("qstat", &again) == CL_OK && again == own_id);
    pid_t qmaster = fork();
    if (qmaster == 0) be_qmaster(far);
    UNTIL(ask_commproc("vic/adm1", "qmaster", 0) == CL_OK);

    CHECK(send_message(0, "qmaster", 0, "master", "a\0b", 3, &mid) == CL_OK && mid != 0);
    CHECK(receive_message(name, &id, host, &buffer, &length, 1) == CL_OK);
    CHECK(length == 3 && memcmp(buffer, "a\0b", 4) == 0 && id == 5 && strcmp(host, "vic/adm1") == 0);
    free(buffer);
    UNTIL(last_ack_message(&acknowledged) == CL_OK && acknowledged == mid);

    CHECK(send_message(1, "", 0, "vic/adm1", NULL, 0, NULL) == CL_OK);
    CHECK(exits_well(qmaster));
    CHECK(ask_commproc("vic/adm1", "qmaster", 5) == CL_UNKNOWN_RECEIVER);
    CHECK(leave() == CL_OK);
}

static void *wait_for_nothing(void *status) {
    char *buffer;
    *(int *)status = receive_message(NULL, NULL, NULL, &buffer, NULL, 1);
    return NULL;
}

static void commlib_names_each_failure(void) {
    char *buffer;
    int status;
    pthread_t waiter;

    CHECK(send_message(1, "x", 0, "", "x", 1, NULL) == CL_NOT_ENROLLED);
    CHECK(enroll("two words", NULL) == CL_RANGE && strstr(imip_last_error(), "two words"));
    CHECK(enroll("lonely", NULL) == CL_OK);
    CHECK(send_message(0, "nobody", 0, "vic/adm1", "x", 1, NULL) == CL_UNKNOWN_RECEIVER);
    CHECK(send_message(1, "x", 0, "nowhere", "x", 1, NULL) == CL_UNKNOWN_HOST);
    CHECK(send_message(1, "x", 65536, "", "x", 1, NULL) == CL_RANGE);
    CHECK(send_message(1, "x", 0, "", NULL, 1, NULL) == CL_RANGE);
    CHECK(receive_message(NULL, NULL, NULL, &buffer, NULL, 0) == CL_NO_MESSAGE && buffer == NULL);
    CHECK(set_commlib_param(CL_P_TIMEOUT_SRCV, 1, NULL) == CL_OK);
    CHECK(receive_message(NULL, NULL, NULL, &buffer, NULL, 1) == CL_TIMEOUT);
    CHECK(set_commlib_param(CL_P_RESERVED_PORT, 1, NULL) == CL_OK && set_commlib_param(99, 0, NULL) == CL_RANGE);

    CHECK(set_commlib_param(CL_P_TIMEOUT_SRCV, 0, NULL) == CL_OK);
    CHECK(pthread_create(&waiter, NULL, wait_for_nothing, &status) == 0);
    CHECK(ask_commproc("", "lonely", 0) == CL_OK && leave() == CL_OK);
    CHECK(pthread_join(waiter, NULL) == 0 && (status == CL_LOST || status == CL_NOT_ENROLLED));

    setenv("COMMD_HOST", "vic/adm1", 1);
    CHECK(enroll("x", NULL) == CL_REMOTE_COMMD && strstr(cl_errstr(CL_REMOTE_COMMD), "its own mux"));
    unsetenv("COMMD_HOST");
    CHECK(set_commlib_param(CL_P_COMMDHOST, 0, "master") == CL_REMOTE_COMMD && enroll("x", NULL) == CL_REMOTE_COMMD);
    CHECK(set_commlib_param(CL_P_COMMDHOST, 0, "WEB1") == CL_OK);
    CHECK(strcmp(cl_errstr(CL_MALLOC), "out of memory") == 0 && strstr(cl_errstr(-1), "not a commlib error"));
}

static void aliases_are_read_again_on_request(void) {
    char host[MAXHOSTLEN] = "Master";
    CHECK(getuniquehostname(host, host, 0) == CL_OK && strcmp(host, "vic/adm1") == 0);
    write_file("aliases", "vic/adm2 master\n");
    CHECK(getuniquehostname("master", host, 1) == CL_OK && strcmp(host, "vic/adm2") == 0);
}

struct origin {
    imip_client *client;
    atomic_int version;
    int status;
};

static int answer(void *context, const imip_message *request, imip_message *response) {
    struct origin *origin = context;
    char page[200];
    if (strcmp(imip_field(request, "identifier"), FORUM) != 0) {
        imip_set_field(response, "message", "no such page");
        return 404;
    }
    int length = snprintf(page, sizeof page, "%d for %s", origin->version, imip_field(request, "requester"));
    imip_set_body(response, page, (size_t)length);
    imip_cache_for(response, 600);
    return IMIP_OK;
}

static void *serve(void *context) {
    struct origin *origin = context;
    origin->status = imip_serve(origin->client, NULL, 4, answer, origin);
    return NULL;
}

static int is_served(imip_client *client, const imip_message *request, const char *page, int from_a_cache) {
    imip_message *response;
    int is_right = imip_request(client, request, &response) == IMIP_OK &&
                   strcmp(imip_body(response, NULL), page) == 0 && (!from_a_cache || imip_field(response, "Cache-Hit"));
    imip_message_free(response);
    return is_right;
}

static void objects_are_cached_until_they_are_cleaned(const char *far) {
    struct origin origin = {.version = 1};
    imip_message *request = imip_request_new("object", FORUM);
    imip_client *client;
    pthread_t server;

    CHECK(imip_connect("nothing", &client) == IMIP_NO_MUX && client == NULL);
    CHECK(imip_connect(NULL, &client) == IMIP_OK && imip_connect(far, &origin.client) == IMIP_OK);
    CHECK(imip_clean(client, "*", NULL, NULL) == IMIP_OK); /* an earlier run may have filled the caches */
    CHECK(pthread_create(&server, NULL, serve, &origin) == 0);
    imip_set_field(request, "requester", "snc a b margo");
    UNTIL(is_served(client, request, "1 for snc a b margo", 1));
    origin.version = 2;
    CHECK(imip_clean_key(origin.client, "MiniForum 1004") == IMIP_OK);
    CHECK(is_served(client, request, "2 for snc a b margo", 0));
    origin.version = 3;
    CHECK(imip_clean(client, "object", "vic moeps", NULL) == IMIP_OK);
    CHECK(is_served(client, request, "3 for snc a b margo", 0));
    origin.version = 4;
    CHECK(imip_clean_request(client, request) == IMIP_OK);
    CHECK(is_served(client, request, "4 for snc a b margo", 0));

    imip_set_field(request, "identifier", "vic moeps gone");
    CHECK(imip_request(client, request, NULL) == 404 && strstr(imip_last_error(), "no such page"));
    imip_set_field(request, "note", "two\nlines");
    CHECK(imip_request(client, request, NULL) == IMIP_MALFORMED);
    CHECK(imip_request(NULL, request, NULL) == IMIP_MALFORMED && imip_clean_key(client, NULL) == IMIP_MALFORMED);
    CHECK(imip_clean(client, NULL, NULL, NULL) == IMIP_MALFORMED);

    imip_drain(origin.client, 60);
    CHECK(pthread_join(server, NULL) == 0 && origin.status == IMIP_OK);
    CHECK(imip_clean_key(origin.client, "x") == IMIP_CLOSED);
    imip_message_free(request);
    imip_close(origin.client);
    imip_close(client);
}

/* Whether a lookup is answered with this text. If it gets the turn, it fills the entry with fresh, under one tag. */
static int is_found(imip_client *client, const imip_message *lookup, const char *fresh, const char *text) {
    imip_message *response;
    imip_turn *turn;
    CHECK(imip_get_or_fill(client, lookup, &response, &turn) == IMIP_OK && !response != !turn);
    if (turn) {
        response = imip_message_new();
        imip_set_body(response, fresh, strlen(fresh));
        imip_add_tag(response, "item 7");
        imip_add_tag(response, "*");
        imip_cache_for(response, 600);
        CHECK(imip_fill(turn, response) == IMIP_OK);
    }
    int is_right = strcmp(imip_body(response, NULL), text) == 0;
    imip_message_free(response);
    return is_right;
}

static void entries_are_filled_and_cleaned(void) {
    char key[IMIP_WORD_SIZE];
    const char *tags[] = {"other", "item 7"};
    imip_message *lookup = imip_lookup_new("view", imip_word("a\0b", 3, key)), *change = imip_message_new(), *response;
    imip_announcement *announcement;
    imip_turn *turn, *second;
    imip_client *client;

    CHECK(strcmp(key, "a%00b") == 0 && imip_connect(NULL, &client) == IMIP_OK);
    CHECK(imip_clean_request(client, lookup) == IMIP_OK);
    UNTIL(is_found(client, lookup, "1", "1") && is_found(client, lookup, "1", "1") && is_found(client, lookup, "", "1") &&
          imip_clean_tags(client, tags, 2) == IMIP_OK && imip_last_dropped() > 0);
    CHECK(is_found(client, lookup, "2", "2"));
    CHECK(imip_clean_tags(client, NULL, 0) == IMIP_OK && imip_last_dropped() == 0);

    imip_add_tag(change, "*");
    CHECK(imip_announce_clean(client, change, 0, &announcement) == IMIP_OK);
    CHECK(imip_finish_clean(announcement) == IMIP_OK && is_found(client, lookup, "3", "3"));
    CHECK(imip_clean_request(client, lookup) == IMIP_OK);

    imip_set_field(lookup, "wait", "no");
    CHECK(imip_get_or_fill(client, lookup, &response, &turn) == IMIP_OK && turn);
    CHECK(imip_get_or_fill(client, lookup, &response, &second) == IMIP_BUSY && !second);
    imip_give_up(turn);
    imip_set_field(lookup, "wait", NULL);
    imip_set_field(change, "message", "no such item");
    imip_cache_error_for(change, 600);
    UNTIL(imip_get_or_fill(client, lookup, &response, &turn) == 404 || imip_fill_error(turn, 404, change, NULL) != IMIP_OK);
    CHECK(strstr(imip_last_error(), "no such item") && imip_clean_request(client, change) == IMIP_OK);
    imip_set_field(lookup, "wait", "perhaps");
    CHECK(imip_get_or_fill(client, lookup, &response, &turn) == IMIP_MALFORMED);

    imip_message_free(change);
    imip_message_free(lookup);
    imip_close(client);
}

static void a_forked_child_has_a_connection_and_copies_of_its_own(void) {
    imip_message *lookup = imip_lookup_new("view", "forked");
    imip_client *client;
    CHECK(imip_connect(NULL, &client) == IMIP_OK && imip_clean_request(client, lookup) == IMIP_OK);
    UNTIL(is_found(client, lookup, "old", "old") && is_found(client, lookup, "old", "old"));
    for (int uses_it = 0; uses_it < 2; uses_it++) {
        pid_t child = fork();
        if (child == 0) {
            CHECK(!uses_it || (imip_clean_request(client, lookup) == IMIP_OK && is_found(client, lookup, "new", "new")));
            imip_close(client);
            _exit(0);
        }
        CHECK(exits_well(child));
    }
    CHECK(is_found(client, lookup, "new", "new"));

    /* The library's thread, which reports the hits, must leave this signal to the program. */
    sigset_t wanted;
    int taken;
    CHECK(sigemptyset(&wanted) == 0 && sigaddset(&wanted, SIGUSR1) == 0);
    CHECK(pthread_sigmask(SIG_BLOCK, &wanted, NULL) == 0 && kill(getpid(), SIGUSR1) == 0 && sigwait(&wanted, &taken) == 0);
    imip_message_free(lookup);
    imip_close(client);
}

static void without_a_mux_lookups_and_cleans_fail_at_once(void) {
    imip_message *lookup = imip_lookup_new("view", "a"), *response;
    imip_turn *turn;
    imip_client *client;
    CHECK(imip_connect_with("nothing", 4, 0, &client) == IMIP_MALFORMED);
    CHECK(imip_connect_with("nothing", IMIP_LAZY | IMIP_FAIL_FAST, 0, &client) == IMIP_OK);
    CHECK(imip_get_or_fill(client, lookup, &response, &turn) == IMIP_NO_MUX && strstr(imip_last_error(), "nothing"));
    CHECK(imip_clean_request(client, lookup) == IMIP_UNDELIVERED && imip_last_dropped() == -1);
    imip_message_free(lookup);
    imip_close(client);
}

/* The script checks what the partner receives. */
static void ecs_takes_files_whatever_they_are_called(void) {
    write_file("-a letter; $x", "from C\n");
    CHECK(send_msg("-a letter; $x", "BB", "U") == 0 && ecs_put_msg("-a letter; $x", "BB", NULL) == 0);
    CHECK(send_msg("-a letter; $x", "CC", "") == 1 && strstr(imip_last_error(), "CC"));
    CHECK(send_msg("-a letter; $x", "-h", "") == -1);
    signal(SIGCHLD, SIG_IGN);
    CHECK(send_msg("-a letter; $x", "CC", "") == -1 && strstr(imip_last_error(), "SIGCHLD"));
    signal(SIGCHLD, SIG_DFL);
    setenv("ECS_BIN_DIR", "nowhere", 1);
    CHECK(send_msg("-a letter; $x", "BB", "") == -1 && strstr(imip_last_error(), "ECS_BIN_DIR"));
}

/* The script checks the dump, and that the mux exits. */
static void the_mux_can_be_dumped_and_killed(void) {
    unsigned short id = 9;
    CHECK(enroll("operator", &id) == CL_OK && cntl(O_DUMP, 0) == CL_OK);
    CHECK(cntl(0, 0) == CL_RANGE && cntl(O_KILL, 0) == CL_OK);
}

int main(int argc, char **argv) {
    CHECK(argc == 3);
    unsetenv("IMIP_SOCKET");
    CHECK(enroll("early", NULL) == CL_CONNECT);
    setenv("IMIP_SOCKET", argv[1], 1);

    commprocs_talk_across_hosts(argv[2]);
    commlib_names_each_failure();
    aliases_are_read_again_on_request();
    objects_are_cached_until_they_are_cleaned(argv[2]);
    entries_are_filled_and_cleaned();
    a_forked_child_has_a_connection_and_copies_of_its_own();
    without_a_mux_lookups_and_cleans_fail_at_once();
    ecs_takes_files_whatever_they_are_called();
    the_mux_can_be_dumped_and_killed();
    printf("c-client: %d passed, 0 failed\n", passed);
    return 0;
}
