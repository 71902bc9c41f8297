# Shares ./mnt on loopback at $port, with the further settings in $share, and defines `client`.
mkdir samba
chmod 777 mnt
cat > smb.conf <<END
[global]
interfaces = 127.0.0.1
bind interfaces only = yes
smb ports = $port
disable netbios = yes
load printers = no
map to guest = bad user
log file = $PWD/samba/log
private dir = $PWD/samba
ncalrpc dir = $PWD/samba/rpc
$(for kind in lock state cache pid; do echo "$kind directory = $PWD/samba"; done)
[pool]
path = $PWD/mnt
guest ok = yes
read only = no
${share:-}
END
smbd --foreground --configfile smb.conf --log-basename "$PWD/samba" &
server=$!
# The server leads a process group, and its children keep the mount busy until they are gone.
trap 'kill $server; wait; while pgrep -g $server -r D,R,S >/dev/null; do sleep 0.1; done' EXIT

client() {
    smbclient //127.0.0.1/pool --port "$port" --no-pass --configfile smb.conf --command "$1"
}
until client ls; do
    kill -0 $server
    sleep 0.2
done
