/* A program that has functions of its own under the names of commlib's and ECS's calls, and uses the object calls. */

#include <imip_objects.h>

#include <string.h>

#define OWN(name) \
    const char *name(void) { return #name; }

OWN(cl_errstr)
OWN(set_commlib_param)
OWN(enroll)
OWN(leave)
OWN(send_message)
OWN(receive_message)
OWN(last_ack_message)
OWN(ask_commproc)
OWN(getuniquehostname)
OWN(cntl)
OWN(send_msg)
OWN(ecs_put_msg)

int main(void) {
    imip_client *client;
    int is_right = imip_connect("nothing", &client) == IMIP_NO_MUX && strstr(imip_last_error(), "nothing") &&
                   imip_clean_key(client, "x") == IMIP_MALFORMED && strcmp(send_message(), "send_message") == 0;
    return !is_right;
}
