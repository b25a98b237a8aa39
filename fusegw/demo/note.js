export const fs = { type: "text/markdown", frontmatter: ["title", "tags"], content: "body" };

export const result = (input) => ({ $NAME: input.title, summary: String(input.body ?? "").split("\n")[0] });
