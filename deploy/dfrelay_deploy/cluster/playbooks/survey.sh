#!/bin/sh
# Prints one fact a line, for facts.py. It is a shell script because the host may have no Python.
exec 2>/dev/null
digest() { sha256sum "$1" | cut -d ' ' -f 1; }

echo
echo "libc $(getconf GNU_LIBC_VERSION)"
# Wheels must fit the Python, which need not be built for the same processor as the kernel.
"$DFRELAY_PYTHON" -I -c '
import importlib.util, os, struct, sys
print("python %d.%d" % sys.version_info[:2])
print("machine", os.uname().machine)
print("bits", 8 * struct.calcsize("P"))
for name in filter(importlib.util.find_spec, sys.argv[1:]):
    print("module", name)
' $DFRELAY_MODULES
sed 's/^/group /; s/:.*//' /etc/group
[ -d /run/systemd/system ] && echo "systemd yes"
awk '$4 == "0A" { sub(/.*:/, "", $2); print "port", $2 }' /proc/net/tcp /proc/net/tcp6
(PATH=$PATH:/usr/sbin:/sbin; command -v ip && command -v tc) > /dev/null && echo "iproute2 yes"
(PATH=$PATH:/usr/sbin:/sbin; command -v iw) > /dev/null && echo "iw yes"
# The file can exist without its driver, or be closed to the agents' users, who may not exist yet.
setpriv --reuid=65534 --regid=65534 --clear-groups sh -c ': <> /dev/net/tun' && echo "tun yes"

echo "unit $(digest /etc/systemd/system/dfrelay@.service)"
echo "current $(basename "$(readlink /opt/dfrelay/current)")"
for mark in /opt/dfrelay/releases/*/complete; do
    [ -f "$mark" ] && echo "release $(basename "$(dirname "$mark")")"
done

home=/var/lib/dfrelay
(cd $home && find files -type f) | sed 's/^/file /'
# Any trace of an agent counts, so that one whose file was deleted is still stopped and cleared.
{
    ls $home/agents | sed -n 's/\.yaml$//p'
    ls $home/state | sed -n 's/\.json$//p'
    ls /etc/systemd/system/multi-user.target.wants | sed -n 's/^dfrelay@\(.*\)\.service$/\1/p'
    ls /etc/systemd/system/dfrelay@*.service.d/dfrelay.conf | sed 's|.*/dfrelay@\(.*\)\.service\.d/.*|\1|'
} | sort -u | while read -r name; do
    file="$home/agents/$name.yaml"
    unit="dfrelay@$name.service"
    printf 'agent %s,%s,%s,%s,%s,%s,%s\n' "$name" "$(digest "$file")" \
        "$(sed -n 's/^role: \([a-z]*\)$/\1/p' "$file" | head -n 1)" \
        "$(sed -n 's/^listen: .*:\([0-9]*\).*/\1/p' "$file" | head -n 1)" \
        "$(systemctl is-active "$unit")" "$(systemctl is-enabled "$unit")" \
        "$(digest "/etc/systemd/system/$unit.d/dfrelay.conf")"
done
