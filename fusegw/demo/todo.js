export const expose = ["title", "items"];

export const result = (input) => {
  const open = (input.items ?? []).filter((item) => !item.done).length;
  return { $NAME: input.title, open, summary: `${open} to do` };
};

const byText = {
  type: "object",
  properties: { text: { type: "string", minLength: 1, description: "what the item says" } },
  required: ["text"],
};

export const handlers = {
  addItem: {
    schema: { ...byText, description: "Add an item to the list." },
    run(input, { text }) {
      (input.items ??= []).push({ text, done: false });
    },
  },
  completeItem: {
    schema: { ...byText, description: "Mark an item as done." },
    run(input, { text }) {
      const item = input.items.find((item) => item.text === text);
      if (!item) throw new Error("there is no such item");
      item.done = true;
    },
  },
};

export const tools = {
  search: {
    schema: {
      type: "object",
      description: "List the items that contain a text.",
      properties: { query: { type: "string", default: "", description: "the text to look for" } },
    },
    run: (input, { query }) => input.items.filter((item) => item.text.includes(query)),
  },
};
