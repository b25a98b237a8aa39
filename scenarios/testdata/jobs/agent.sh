# Edits cells, calls handlers and a tool, and clones and commits in a git repository.
export GIT_{AUTHOR,COMMITTER}_NAME=agent GIT_{AUTHOR,COMMITTER}_EMAIL=agent@example.com
cd /fabric/home/pieces/live
echo first > input/title; echo hello > result/say.handler
echo second > input/title; echo again > result/say.handler; echo more >> result/say.handler
: > input/title; echo last > result/say.handler; result/add.handler --json '{"by":8}'
echo '{"by":1}' > result/add.handler; echo '{"by":2}' > result/add.handler
echo '{"by":' > result/add.handler 2>/dev/null || true
echo '{"by":4}' > result/add.handler
result/count.tool; cat input/n result/said; echo

cd ../p/input
jq '.n += 1' ../input.json > ../next.json; mv ../next.json ../input.json
printf -- '--- a/l/1\n+++ b/l/1\n@@ -1 +1 @@\n-b\n\\ No newline at end of file\n+B\n\\ No newline at end of file\n' | git apply
rm l/0 l/2; echo l/*; mv zip ../result/
mkdir ../input.json.lock; echo $((1 + 1)) > ../input.json.lock/owner; rm -r ../input.json.lock

cd /fabric/home/files
git init -q -b main origin; for i in 1 2 3; do seq $((i * 100)) > origin/$i; git -C origin add .; git -C origin commit -qm "Add $i"; done
git clone -q origin work
cp /fabric/home/pieces/p/input.json work/; echo more >> work/1; git -C work rm -q 2; git -C work add .; git -C work commit -qm "Record the input"
git -C work status --short
fabricfs status /fabric > /dev/null; fabricfs sync /fabric > /dev/null 2>&1 || true
echo done
