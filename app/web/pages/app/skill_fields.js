// A skill's words, to read and to edit.

import { h } from "../view/dom.js";
import { sentence } from "../view/format.js";
import { select } from "../view/parts.js";
import { region } from "../view/states.js";
import { get, route } from "./api.js";
import { field, fieldGrid } from "./fields.js";

const PROSE = ["strategy", "thesis", "entry", "exit", "risk"];

/** `read()` gives the whole skill if it was edited. `name` tells its draft from other skills'. */
export function skillFields(skill, draft, name = "skill") {
  const boxes = PROSE.filter((key) => skill[key] != null).map((key) => [key, draft.keep(`${name}.${key}`, h("textarea", { rows: 5 }, skill[key]))]);
  const isEdited = ([, box]) => box.value.trim() !== box.defaultValue.replaceAll("\r\n", "\n").trim();
  return {
    element: boxes.map(([key, box], index) => field(sentence(key), box, index === boxes.length - 1 && "An edit is saved as a new version.")),
    read: () => (boxes.some(isEdited) ? { ...skill, ...Object.fromEntries(boxes.map(([key, box]) => [key, box.value.trim() || null])) } : undefined),
  };
}

/** `saved` lists each version's name and number. `open()` gives the fields, and `read()` gives a request's `skill`. */
export function savedSkillFields(saved, draft) {
  const names = [...new Set(saved.map(({ name }) => name))].sort();
  const skill = draft.keep("saved", select({ onchange: listVersions }, names.map((name) => [name, name])));
  const version = h("select", { onchange: showWords });
  let editor;
  const words = region(
    (name, number) => get(route`/skills/${name}/versions/${number}`),
    (found) => (editor = { version: found, ...skillFields(found.skill, draft, `saved.${found.version}`) }).element,
    { class: "stack" },
  );

  function listVersions() {
    const numbers = saved.filter(({ name }) => name === skill.value).map(({ number }) => number).toReversed();
    version.replaceChildren(...numbers.map((number, index) => h("option", { value: number }, index ? `${number}` : `${number} (latest)`)));
    draft.keep(`version.${skill.value}`, version);
    showWords();
  }

  function showWords() {
    words.load(skill.value, version.value);
  }

  function read() {
    const chosen = { name: skill.value, version: Number(version.value) };
    const isShown = editor?.version.name === chosen.name && editor.version.number === chosen.version;
    return (isShown && editor.read()) || chosen;
  }

  function open() {
    listVersions();
    return [fieldGrid(field("Skill", skill), field("Version", version)), words.element];
  }
  return { open, read };
}
