# Rewrites, shortens, copies over and appends, in a cell and in files/, and prints what it reads back.
scratch=$(mktemp -d)
trap 'rm -r "$scratch"' EXIT
show() { echo "$1: $(cat "$1") ($(wc -c < "$1"))"; }

for dir in /fabric/home/pieces/p/input /fabric/home/files; do
	cd $dir
	echo first > k; echo second > k; show k
	echo a much longer value > k; echo b > k; show k
	echo one > f; echo two >> f; echo three >> f; show f
	printf a > g; printf b >> g; show g
	{ echo one; cat g; echo two; } > h; show h
	echo 999 > zip; show zip
	echo line >> empty; echo another >> empty; show empty
	echo gone > cut; : > cut; echo kept >> cut; echo too >> cut; show cut
	echo gone > cleared; : > cleared
	echo abcdef > short; truncate -s 2 short; show short; printf Z >> short; show short
	echo abcdef > patched; printf X | dd of=patched bs=1 seek=1 conv=notrunc status=none; show patched
	seq 40000 > $scratch/long; cp $scratch/long copied; cmp $scratch/long copied
	echo tiny > $scratch/tiny; cp $scratch/tiny copied; show copied
	echo before > edited; sed -i s/before/after/ edited; show edited; echo later > edited; show edited
	echo '{"a": [1, 2, 3], "b": "long enough"}' > o.json; echo '{"a":[]}' > o.json; jq -c . o.json
	echo old > again; rm again; echo new > again; show again

	python3 - <<'PY'
import json, os, shutil
for text in "a long first text", "short":
    with open("py", "w") as f: f.write(text)
for line in "x\n", "y\n":
    with open("py", "a") as f: f.write(line)
shutil.copyfile("py", "k")
for value in {"list": list(range(3000))}, {"n": 1, "padding": "some text"}:
    with open("p.json", "w") as f: json.dump(value, f)
with open("p.json", "r+") as f:
    value = json.load(f)
    f.seek(0); json.dump({"n": value["n"] + 1}, f); f.truncate()
with open("pytext", "w") as f: f.write("123456789")
with open("pytext", "r+") as f: f.write("ab"); f.truncate()
with open("t.tmp", "w") as f: f.write("replaced")
os.replace("t.tmp", "g")
print(repr(open("py").read()), json.load(open("p.json")), open("pytext").read(), open("g").read())
PY
	node - <<'JS'
const fs = require("fs");
fs.writeFileSync("js", "a long first text"); fs.writeFileSync("js", "short");
fs.appendFileSync("js", "x\n"); fs.appendFileSync("js", "y\n");
fs.copyFileSync("js", "zip2"); fs.writeFileSync("zip2", "z"); fs.copyFileSync("js", "zip2");
fs.writeFileSync("j.json", JSON.stringify({ list: [1, 2, 3] })); fs.writeFileSync("j.json", "[]");
console.log(JSON.stringify(["js", "zip2", "j.json"].map((name) => fs.readFileSync(name, "utf8"))));
JS
done
echo done
